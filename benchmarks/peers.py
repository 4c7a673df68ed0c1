"""What a user would pick instead. Each solves a x + x aᵀ = q for a batch."""

import importlib.util
from collections.abc import Callable

import jax
import numpy as np
import scipy.linalg

Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]


def scipy_loop(a: np.ndarray, q: np.ndarray) -> np.ndarray:
    return np.array([scipy.linalg.solve_continuous_lyapunov(*x) for x in zip(a, q, strict=True)])


def slycot_loop(a: np.ndarray, q: np.ndarray) -> np.ndarray:
    """For a symmetric q."""
    import slycot

    results = (slycot.sb03md57(x, C=y, dico="C", trana="T") for x, y in zip(a, q, strict=True))
    return np.array([result[2] / result[3] for result in results])


@jax.jit
def _vmapped(a: jax.Array, q: jax.Array) -> jax.Array:
    return jax.vmap(jax.scipy.linalg.solve_sylvester)(a, a.mT, q)


def jax_vmap(a: np.ndarray, q: np.ndarray) -> np.ndarray:
    with jax.default_device(jax.devices("cpu")[0]):  # its Schur form exists only there
        return np.asarray(_vmapped(a, q))


PEERS: dict[str, Solver] = {"SciPy": scipy_loop, "JAX": jax_vmap}
if importlib.util.find_spec("slycot"):
    PEERS["slycot"] = slycot_loop


def entropy_production(solve: Solver, B: np.ndarray, D: np.ndarray | None) -> np.ndarray:
    """tr(Bᵀ D⁻¹ Q) with as little work beside the solve as possible. None stands for D = 1."""
    if D is None:
        one = np.broadcast_to(np.eye(B.shape[-1]), B.shape)
        return (B * (B @ solve(B, 2 * one) - one)).sum(axis=(1, 2))
    return (B * np.linalg.solve(D, B @ solve(B, 2 * D) - D)).sum(axis=(1, 2))


def chain_friction(N: int, K: np.ndarray, V: np.ndarray) -> np.ndarray:
    K, V = K[:, None, None], V[:, None, None]
    return np.eye(N) - K * (1 + V) * np.eye(N, k=-1) - K * (1 - V) * np.eye(N, k=1)


def rl_matrices(T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    N = T.shape[-1] - 1
    incidence = np.eye(N, N + 1) - np.eye(N, N + 1, k=1)
    D = incidence * T[:, None, :] @ incidence.T
    return np.broadcast_to(incidence @ incidence.T, D.shape), D
