"""Many temperature profiles on one system, beside a solve for each and beside a NumPy script."""

from typing import Literal

import numpy as np
import scipy.linalg

import jaxou
from benchmarks.ratios import Row, compare
from benchmarks.timing import best_of, once
from jaxou.base.types import MethodName


def crystal(rows: int, columns: int) -> np.ndarray:
    """The springs of a square lattice of beads, held at its edges."""
    across, along = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1) for n in (rows, columns))
    return np.kron(across, np.eye(columns)) + np.kron(np.eye(rows), along)


def _with_phi(heat: np.ndarray, T: np.ndarray) -> np.ndarray:
    return np.column_stack([heat, (heat / T).sum(axis=1)])


def _heat_of(K: np.ndarray, S: np.ndarray, T: np.ndarray) -> np.ndarray:
    return (K @ S * K).sum(axis=-1) - T * K.diagonal()


def _scipy_loop(K: np.ndarray, T: np.ndarray) -> np.ndarray:
    S = np.array([scipy.linalg.solve_continuous_lyapunov(K, 2 * np.diag(x)) for x in T])
    return _heat_of(K, S, T)


def profiles(count: int = 20_000) -> Row:
    """Φ and the heat at N = 24. The script superposes too, and checks nothing."""
    K, C = crystal(4, 6), np.eye(24)
    T, few = np.random.default_rng(0).uniform(1, 10, (count, 24)), count // 40

    def ours(T: np.ndarray, method: MethodName = "auto") -> np.ndarray:
        p = jaxou.BathSystem(K, C, T)
        return np.column_stack(
            [p.heat_currents(method=method), p.entropy_production(method=method)]
        )

    def one_solve() -> np.ndarray:
        S = jaxou.solve_lyapunov(K, 2 * T[:few, None] * C)
        return _with_phi(_heat_of(K, np.asarray(S), T[:few]), T[:few])

    def script() -> np.ndarray:
        return _with_phi(T @ _scipy_loop(K, C), T)

    peers = {
        "a refined solve for each": lambda: ours(T[:few], "doubling"),
        "solve_lyapunov for each": one_solve,
        "SciPy for each": lambda: _with_phi(_scipy_loop(K, T[:few]), T[:few]),
    }
    row = compare(lambda: ours(T), count, peers, lambda values: values[:few])
    ratios = ", ".join(f"{x / row['seconds']:.0f}× {name}" for name, x in row["peers"].items())
    row["peers"] |= compare(lambda: ours(T), count, {"NumPy script": script}, np.asarray)["peers"]
    return row | {"value": 1e3 * count * row["seconds"], "unit": "ms", "note": f"speed: {ratios}"}


def heat_against_phi(side: int = 32) -> Row:
    """The heat of one crystal with a gradient of temperature, beside its Φ."""
    T = np.repeat(np.linspace(1, 2, side), side)
    p = jaxou.BathSystem(crystal(side, side), np.eye(side**2), T)
    heat, phi = best_of([p.heat_currents, p.entropy_production], rounds=2)
    return {"value": heat / phi, "unit": "times Φ", "note": f"{heat:.1f} s"}


def search(goal: Literal["min", "max"]) -> Row:
    """A whole search over 400 baths, with its compilation."""
    K, C, T0 = crystal(20, 20), np.eye(400), np.linspace(1, 10, 400)
    seconds, best = once(
        lambda: jaxou.extremal_profile(
            lambda T: jaxou.BathSystem(K, C, T), T0, goal, [0, -1], (1, 10)
        )
    )
    if not best.converged or best.is_global != (goal == "min"):
        raise AssertionError(best.message)
    return {"value": seconds, "unit": "s", "note": best.message}
