"""Check the arguments of `OUProcess`, and convert them to arrays."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.arguments import as_arrays, square_size
from jaxou.base.labels import Labels, align
from jaxou.base.types import ArrayLike
from jaxou.transforms.promotion import program

AXES = {"B": "nn", "D": "nn", "parity": "n", "conserved": "kn"}


def checked(given: Mapping[str, ArrayLike]) -> tuple[int, dict[str, Array], Labels | None]:
    """Return N, the arrays with their variables in one order, and the variables' labels."""
    given, labels = align(given, AXES)
    arrays = dict(zip(given, as_arrays(given, real=True), strict=True))
    if arrays["B"].ndim == 1:
        raise ValueError(
            f"B must be square, of shape (..., N, N), not {arrays['B'].shape}"
            + _as_diagonal("B", given["B"])
        )
    N = square_size("B", arrays["B"]) if arrays["B"].ndim else (1, *arrays["D"].shape)[-1]
    arrays |= {name: _times_identity(arrays[name], N) for name in "BD" if not arrays[name].ndim}
    if (shape := arrays["D"].shape)[-2:] != (N, N):
        hint = _as_diagonal("D", given["D"]) if shape == (N,) else ""
        raise ValueError(f"D must have shape (..., {N}, {N}) to match B, not {shape}{hint}")
    if (signs := arrays.get("parity")) is not None:
        if signs.shape[-1:] != (N,):
            raise ValueError(f"parity must have shape (..., {N}), not {signs.shape}")
        if not isinstance(signs, jax.core.Tracer) and (abs(np.asarray(signs)) != 1).any():
            raise ValueError(f"parity must be +1 or −1 for each variable, not {signs}")
    if (L := arrays.get("conserved")) is not None:
        L = L.reshape(0, N) if L.shape == (0,) else L
        if L.shape[-1:] != (N,):
            raise ValueError(
                f"conserved must have shape (..., k, {N}), a law in each row, not {L.shape}"
            )
        arrays["conserved"] = jnp.atleast_2d(L)
    return N, arrays, labels.get("n")


def _as_diagonal(name: str, vector: object) -> str:
    matrix = f"np.diag({name})"
    if hasattr(vector, "iloc"):  # which would lose its labels
        matrix = f"pandas.DataFrame({matrix}, {name}.index, {name}.index)"
    return f"; for a diagonal {name}, pass {matrix}"


@program(static_argnums=1)
def _times_identity(number: Array, N: int) -> Array:
    return number * jnp.eye(N, dtype=number.dtype)
