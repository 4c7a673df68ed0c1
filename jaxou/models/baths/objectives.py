"""Φ of a `BathSystem` and that of its baths, as functions of the temperatures that a search varies.

Both are c + Σ G_ab T_b/T_a with G ≥ 0, but Φ only if the rows of the coupling are independent. That
is convex in ln T and in each single temperature. Any other Φ is convex in each single one too.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.linalg.batched import matmul
from jaxou.linalg.equations.accuracy import Accuracy
from jaxou.models.baths.balance import Baths
from jaxou.models.baths.entropy import visible_flows
from jaxou.models.baths.flows import Conductances, solve_flows
from jaxou.models.baths.heat import OfTemperatures
from jaxou.transforms.promotion import program

_MOST_BATHS = 32
"""With more baths, one solve for each takes much longer than finding the normal modes."""


def of_baths(observable: str, baths: Baths) -> OfTemperatures | None:
    """The observable as a function of T alone, from concrete matrices, or None for another one."""
    if observable not in ("entropy_production", "bath_entropy_production"):
        return None
    is_phi = observable == "entropy_production"
    least = _least_phi(baths) if is_phi else 0
    if not np.isfinite(least):
        return OfTemperatures(None, None, peaks_at_corners=True)
    if len(baths.T) > _MOST_BATHS and (laplacian := _from_modes(is_phi, baths)):
        return OfTemperatures(_by_one_product, laplacian, True, True)
    conductances = _solved(is_phi, True, baths)
    return (
        None if conductances.status else OfTemperatures(_by_differences, conductances, True, True)
    )


def _by_differences(conductances: Conductances, T: Array) -> Array:
    return jnp.where((T > 0).all(axis=-1), conductances.at(T).entropy, jnp.nan)


def _by_one_product(laplacian: "_Laplacian", T: Array) -> Array:
    """The same as one matrix product, which is accurate if no group of baths is weakly linked."""
    coldest = lax.stop_gradient(T.min(axis=-1, keepdims=True))
    excess = T - coldest
    terms = excess / coldest * (laplacian.imbalance - matmul(excess, laplacian.G.T) / T)
    return jnp.where(coldest[..., 0] > 0, laplacian.uniform + terms.sum(axis=-1), jnp.nan)


class _Laplacian(NamedTuple):
    """Conductances whose diagonal makes each row sum to 0."""

    G: Array
    imbalance: Array
    """The sum of each column, which is 0 for a symmetric K."""
    uniform: Array
    """Σ heat/T at one temperature."""


@program()
def _least_phi(baths: Baths) -> Array:
    least = visible_flows(baths, len(baths.K))[2]
    return jnp.zeros(()) if least is None else least


@program(static_argnums=(0, 1))
def _solved(is_phi: bool, each_bath: bool, baths: Baths) -> Any:
    """The conductances if `each_bath`, and otherwise the flows at the baths' own temperatures."""
    N = len(baths.K)
    solve, others = visible_flows(baths, N)[:2] if is_phi else (partial(solve_flows, "auto", N), [])
    return Conductances.of(solve, baths, *others) if each_bath else solve(baths, *others)


def _from_modes(is_phi: bool, baths: Baths) -> _Laplacian | None:
    """The conductances from the eigenvectors of B, or None if they are not accurate.

    With u and v the amplitudes of the modes at two baths, G = Σ u_m v_m conj(u_n v_n) H_mn, where
    H_mn = 2/(λ_m + conj λ_n). H has a low rank, and each of its eigenvectors adds a square.
    """
    K, C, J = (
        np.asarray(baths.K),
        np.asarray(baths.C),
        0 if baths.J is None else np.asarray(baths.J),
    )
    rates, modes = np.linalg.eig(K @ (C.T @ C + J))
    if rates.real.min() <= 0 or not np.linalg.cond(modes, 1) < 1 / np.finfo(float).eps:
        return None
    root = np.sqrt(rates.real)
    weights, shapes = np.linalg.eigh(2 * np.outer(root, root) / (rates[:, None] + rates.conj()))
    kept = weights > 8 * np.finfo(float).eps * weights[-1]
    out, into = C @ modes / root, np.linalg.solve(modes, K @ C.T)
    G = np.zeros((len(C), len(C)))
    for weight, shape in zip(weights[kept], shapes.T[kept], strict=True):
        G += weight * abs(out * shape @ into) ** 2

    emitted, has_potential = (C @ K * C).sum(axis=1), np.array_equal(K, K.T)
    uniform, power = ((G.sum(axis) - emitted) * (not has_potential) for axis in (1, 0))
    # Round-off must not swamp the weakest link between two groups of baths.
    links = (G + G.T) / 2
    weakest = np.linalg.eigvalsh(np.diag(links.sum(axis=1)) - links)[1]
    if not weakest > 1e-7 * G.max():
        return None
    T = np.random.default_rng(0).uniform(1, 2, len(C))
    probe = _solved(is_phi, False, baths._replace(T=jnp.asarray(T)))
    gross = (G * abs(T - T[:, None])).sum(axis=1) + abs(uniform)
    error = abs(T * uniform + (G * (T - T[:, None])).sum(axis=1) - np.asarray(probe.heat))
    if probe.status or not (error <= Accuracy.of(baths.K).promised * gross).all():
        return None
    G -= np.diag(G.sum(axis=1))
    return _Laplacian(*map(jnp.asarray, (G, power - uniform, uniform.sum())))
