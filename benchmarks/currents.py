"""The fluctuations of the entropy production, for 10,000 processes of 8 variables."""

from functools import partial

import numpy as np
import scipy.linalg

import jaxou
from benchmarks.ratios import Row, compare, stable_batch
from benchmarks.timing import best_of

N, COUNT = 8, 10_000


def _by_scipy(B: np.ndarray, D: np.ndarray, k: float) -> float:
    """λ(k) = −tr(D X), from SciPy's solver of Riccati equations."""
    W = -np.linalg.solve(D, B)
    A = (W - W.T) / 2
    source = k * (A.T @ B + B.T @ A) - 2 * k**2 * A.T @ D @ A
    root = np.linalg.cholesky(2 * D)
    X = scipy.linalg.solve_continuous_are(
        2 * k * D @ A - B, root, (source + source.T) / 2, np.eye(N)
    )
    return -np.trace(D @ X)


def generating_function(k: float = -0.25, few: int = 200) -> Row:
    B, D = stable_batch(N, COUNT)
    ours = partial(jaxou.OUProcess(B, D).generating_function, k, full_output=True)

    def theirs() -> np.ndarray:
        return np.array([_by_scipy(*pair, k) for pair in zip(B[:few], D[:few], strict=True)])

    return compare(ours, COUNT, {"SciPy": theirs}, lambda result: np.asarray(result.value[:few]))


def variance_against_phi() -> Row:
    process = jaxou.OUProcess(*stable_batch(N, COUNT))
    variance, phi = best_of([process.current_variance, process.entropy_production])
    return {
        "value": variance / phi,
        "unit": "×",
        "note": f"{variance / COUNT * 1e6:.2g} µs an item",
    }
