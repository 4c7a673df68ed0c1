"""The list of observables, their arguments, and the checks that all of them share."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou import runtime
from jaxou.linalg.options import check_kronecker_memory, kronecker_unknowns
from jaxou.linalg.status import Solution, Status, first_failure
from jaxou.process.generic import GenericProcess


class Observable(NamedTuple):
    dims: tuple[str, ...] = ()
    """The names of the result's own axes."""
    arguments: tuple[str, ...] = ()
    is_complex: bool = False
    is_smooth: bool = True


_VECTOR, _MATRIX = ("row",), ("row", "column")

OBSERVABLES = {
    "entropy_production": Observable(),
    "covariance": Observable(_MATRIX),
    "spin_strengths": Observable(_VECTOR),
    "onsager": Observable(_MATRIX),
    "irreversibility": Observable(_MATRIX),
    "hermitian_form": Observable(_MATRIX, is_complex=True),
    "mobility": Observable(_MATRIX),
    "fdr": Observable(_MATRIX),
    "fdr_spectrum": Observable(("mode",), is_complex=True),
    "typical_fdr": Observable(),
    "asymmetry_index": Observable(),
    "spectrum": Observable(("mode",), is_complex=True),
    "spectral_gap": Observable(),
    "is_reversible": Observable((), ("rtol",), is_smooth=False),
    "log_density": Observable((), ("x",)),
    "current": Observable(_VECTOR, ("x",)),
    "green": Observable(_MATRIX, ("t",)),
    "mean_at": Observable(_VECTOR, ("t", "x0")),
    "covariance_at": Observable(_MATRIX, ("t", "S0")),
    "correlation": Observable(_MATRIX, ("tau",)),
    "response": Observable(_MATRIX, ("tau",)),
    "correlation_at": Observable(_MATRIX, ("t", "s", "S0")),
    "response_at": Observable(_MATRIX, ("t", "s")),
    "entropy_production_shares": Observable(_VECTOR),
    "spectral_density": Observable(_MATRIX, ("omega",), is_complex=True),
    "entropy_production_density": Observable((), ("omega",)),
}

ARGUMENT_RANKS = {"t": 0, "s": 0, "tau": 0, "omega": 0, "rtol": 0, "x": 1, "x0": 1, "S0": 2}
"""How many axes of length N each argument has."""

OPTIONAL_ARGUMENTS = ("S0", "rtol")


def default_arguments(dtype: np.dtype) -> dict[str, float]:
    return {"S0": 0.0, "rtol": float(jnp.finfo(dtype).eps) ** (2 / 3)}


def check_shape(name: str, shape: tuple[int, ...], N: int) -> None:
    """Refuse a state that is neither one number nor of the size of the process."""
    own = (N,) * ARGUMENT_RANKS[name]
    if shape and own and shape[-len(own) :] != own:
        wanted = ", ".join(map(str, own))
        raise ValueError(f"{name} must be a number or have shape (..., {wanted}), not {shape}")


def from_number(name: str, number: Array, process: GenericProcess) -> Array:
    """A number given for a state stands for that value at every site, with no correlations."""
    if ARGUMENT_RANKS[name] == 0:
        return number
    vector = jnp.where(jnp.arange(process.N) < process._n, number[..., None], 0)
    return (
        vector if ARGUMENT_RANKS[name] == 1 else vector[..., None] * jnp.eye(process.N, dtype=bool)
    )


def check_memory(name: str, method: str, process: GenericProcess) -> None:
    """Refuse what cannot fit on the device, before anything is compiled."""
    if method == "kronecker":
        check_kronecker_memory(kronecker_unknowns((process.N, process.N), True), process.dtype)
    # Much of the workspace is needed for one tile of a batch at a time.
    items = math.prod(process.batch_shape)
    numbers = process._workspace(name, method) * max(1, items // 4) + process._shared_workspace()
    needed, available = numbers * process.dtype.itemsize, runtime.device_memory()
    if needed > available:
        batch = f" for {items:,} items" if items > 1 else ""
        remedy = "Use jaxou.sweep, which works in chunks" if items > 4 else "Use a smaller N"
        raise ValueError(
            f"{name} at N = {process.N:,} needs about {runtime.format_bytes(needed)}{batch}, and "
            f"the device has {runtime.format_bytes(available)}. {remedy}, or a quantity that "
            "method='auto' gives without matrices, such as a spin model's entropy_production"
        )


def solve(
    name: str, method: str, process: GenericProcess, arguments: Mapping[str, Array] | None = None
) -> Solution:
    """One observable, unmasked. Arguments have the batch shape and then one axis of points."""
    check_memory(name, method, process)
    value, status, residual = getattr(process, f"_{name}")(method, **(arguments or {}))
    for key, x in (arguments or {}).items():
        finite = jnp.isfinite(x).all(axis=tuple(range(x.ndim - ARGUMENT_RANKS[key], x.ndim)))
        status = first_failure((~finite, Status.NOT_FINITE), status)
    return Solution(value, status, jnp.broadcast_to(residual, status.shape))
