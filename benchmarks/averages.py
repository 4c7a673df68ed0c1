"""A disorder average, beside the best short NumPy script, and its memory for many draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxou
from benchmarks.timing import best_of, once, peak_megabytes

Row = dict[str, Any]
_COUPLING = 0.3


def spins(N: int, seed: Any) -> jaxou.OUProcess:
    """Spins with independent Gaussian couplings, which are therefore not reciprocal."""
    J = jax.random.normal(jax.random.key(seed), (N, N))
    return jaxou.OUProcess(jnp.eye(N) - _COUPLING / np.sqrt(N) * J, 1)


def spins_with_numpy(N: int, seed: int) -> jaxou.OUProcess:
    J = np.random.default_rng(seed).normal(size=(N, N))
    return jaxou.OUProcess(np.eye(N) - _COUPLING / np.sqrt(N) * J, 1)


def _numpy_script(N: int, draws: int) -> tuple[float, float]:
    """The mean of Φ = tr(B S Bᵀ − B) and its error, with S by doubling on all draws at once.

    That is faster than SciPy's solver in a loop, NumPy's batched `eig`, or Kronecker's method. It
    has a fixed number of steps, and checks nothing.
    """
    one = np.eye(N)
    B = one - _COUPLING / np.sqrt(N) * np.random.default_rng(0).normal(size=(draws, N, N))
    inverse = np.linalg.inv(B + one)
    A, S = one - 2 * inverse, 4 * inverse @ inverse.mT
    for _ in range(5):
        S, A = S + A @ S @ A.mT, A @ A
    phi = (B @ S * B).sum((1, 2)) - np.trace(B, axis1=1, axis2=2)
    return phi.mean(), phi.std(ddof=1) / np.sqrt(draws)


def disorder(N: int, draws: int, with_numpy: bool = False) -> Row:
    """The ratio of the times per draw. Each sweep compiles a user's model, which is included."""

    def ours() -> tuple[float, float]:
        grid = {"N": N, "seed": range(draws)}
        model = spins_with_numpy if with_numpy else spins
        ds = jaxou.sweep(model, grid, average="seed", progress=False)
        return float(ds["entropy_production"]), float(ds["entropy_production_error"])

    few = min(draws, 2**21 // N**2)
    (mean, error), (expected, scatter) = ours(), _numpy_script(N, few)
    if not abs(mean - expected) < 5 * np.hypot(error, scatter):
        raise AssertionError(f"jaxou gives {mean} ± {error}, and NumPy {expected} ± {scatter}")
    seconds, theirs = best_of([ours, lambda: _numpy_script(N, few)], rounds=2)
    mine, other = 1e6 * seconds / draws, 1e6 * theirs / few
    note = f"{mine:.3g} µs for each of {draws:,} draws, against {other:.3g} µs"
    return {"value": other / mine, "unit": "times as fast as NumPy", "note": note}


def memory(draws: int) -> Row:
    """The peak memory of a process that averages over that many draws."""

    def rotor(seed: Any) -> jaxou.OUProcess:
        w = jax.random.normal(jax.random.key(seed))
        return jaxou.OUProcess(jnp.array([[1, w], [-w, 1]]), 1)

    grid = {"seed": range(draws)}
    seconds, ds = once(lambda: jaxou.sweep(rotor, grid, average="seed", progress=False))
    mean, error = (float(ds[f"entropy_production{end}"]) for end in ("", "_error"))
    if not abs(mean - 2) < 5 * error:  # Φ = 2w²
        raise AssertionError(f"the mean is {mean} ± {error}, and not 2")
    return {"value": peak_megabytes(), "unit": "MB", "note": f"in {seconds:.0f} s"}
