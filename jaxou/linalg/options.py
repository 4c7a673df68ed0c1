"""The options of a matrix equation, and the tolerances for quantities derived from it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxou.base import runtime

_COPIES = 4
"""The most copies of the Kronecker matrix that are in memory at once."""


class EquationOptions(NamedTuple):
    """The options of a matrix equation that are fixed at compile time."""

    method: str
    discrete: bool = False
    """Whether the equation is x − a x aᴴ = q."""
    stable: bool = False
    """Whether to refuse, as UNSTABLE, an `a` with an eigenvalue of real part ≤ 0."""
    covariance: bool = False
    """Whether each entry must be accurate relative to √(x_ii x_jj), and not only x in norm."""
    rounded: bool = False
    """Whether `a` is known only to round-off, so that an x which depends on that is refused."""


def forward_tolerance(dtype: jnp.dtype) -> float:
    """The estimated relative error above which a derived quantity is refused: 1e-4 in float64."""
    return float(jnp.finfo(dtype).eps) ** 0.25


def round_off(dtype: jnp.dtype) -> float:
    """The size, relative to its terms, up to which a sum counts as zero: 4e-11 in float64."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def kronecker_unknowns(shape: tuple[int, ...], real_lyapunov: bool) -> int:
    """The size of the largest linear system of the method "kronecker", for a q of this shape."""
    rows, columns = shape[-2:]
    return rows * (rows + 1) // 2 if real_lyapunov else rows * columns


def check_kronecker_memory(unknowns: int, dtype: np.dtype) -> None:
    """Refuse a system that cannot fit on the device."""
    needed, available = _COPIES * unknowns**2 * dtype.itemsize, runtime.device_memory()
    if needed > available:
        raise ValueError(
            f"method='kronecker' needs {runtime.format_bytes(needed)} for a system of {unknowns:,} "
            f"unknowns, and the device has {runtime.format_bytes(available)}. "
            "Use method='auto', 'doubling' or 'schur'."
        )
