"""Turn what callers pass into arrays, or say what is wrong with it."""

import difflib
import functools
import operator
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base import runtime
from jaxou.base.labels import align

_SMALL = 4096
# `jax.device_put` alone would take longer than the solution of a small problem.
_move_small = jax.jit(lambda arrays: arrays)


def as_arrays(
    arguments: Mapping[str, Any], *, real: bool = False, axes: Mapping[str, str] | None = None
) -> list[Array]:
    """Convert named arguments to JAX arrays of one floating-point type.

    With `axes`, labelled arguments are first brought into one order, as in `labels.align`.
    """
    cast = as_operands(arguments, real=real, axes=axes)
    on_host = [x for x in cast if isinstance(x, np.ndarray)]
    move = _move_small if sum(x.size for x in on_host) <= _SMALL else jax.device_put
    moved = iter(move(on_host) if on_host else ())
    return [next(moved) if isinstance(x, np.ndarray) else x for x in cast]


def as_operands(
    arguments: Mapping[str, Any], *, real: bool = False, axes: Mapping[str, str] | None = None
) -> list[Any]:
    """Like `as_arrays`, but leave NumPy arrays for a jitted function to move to the device."""
    arguments = arguments if axes is None else align(arguments, axes)[0]
    arrays = [as_numeric(name, value, real=real) for name, value in arguments.items()]
    dtype = common_dtype(arguments.values(), arrays)
    return [_cast(array, dtype) for array in arrays]


def common_dtype(values: Iterable[Any], arrays: Sequence[Array | np.ndarray]) -> np.dtype:
    """The type to compute in, from the values as given and as `as_numeric` returns them.

    Floating-point arrays decide the precision. Python numbers, lists of them and integer arrays
    follow, and get the default precision if they are alone.
    """
    widths = [
        _bits(array.dtype)
        for value, array in zip(values, arrays, strict=True)
        if _bits(array.dtype) and _has_own_precision(value)
    ]
    dtype = np.dtype(np.float32 if widths and max(widths) <= 32 else np.float64)
    if any(array.dtype.kind == "c" for array in arrays):
        dtype = np.result_type(dtype, np.complex64)
    return jax.dtypes.canonicalize_dtype(dtype)


def as_numeric(name: str, value: Any, *, real: bool = False) -> Array | np.ndarray:
    """One argument as an array of numbers, of whatever type it has."""
    if isinstance(value, range):
        length = (value.stop - value.start) // value.step
        runtime.check_memory(f"{name}, with {length:,} values,", 8 * length, "Use a shorter range")
        value = np.arange(value.start, value.stop, value.step)
    if hasattr(value, "toarray"):  # a SciPy sparse matrix
        value = value.toarray()
    try:
        array = _as_array(without_masks(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.number)):
        family = name in ("T", "T0") and callable(value)
        hint = ". Call a family of profiles with N to get its temperatures" if family else ""
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}{hint}")
    check_fixed_shape(name, array.shape)
    if real and array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {array.dtype}")
    return array


def check_fixed_shape(name: str, shape: tuple[Any, ...]) -> None:
    """Refuse the symbolic sizes of `jax.export`, since tiles and memory checks need numbers."""
    if not all(isinstance(length, int) for length in shape):
        raise NotImplementedError(
            f"jaxou does not support symbolic shapes, and {name} has the shape {shape}. Export "
            "for fixed shapes, or loop over the symbolic axis with jax.lax.map"
        )


@np.errstate(invalid="ignore", over="ignore")
def difference(t: Array | np.ndarray, s: Array | np.ndarray) -> Array | np.ndarray:
    """t − s, without first rounding either to fewer digits than it has."""
    t, s = (np.asarray(x, float) if isinstance(x, np.ndarray) else x for x in (t, s))
    if isinstance(t, np.ndarray) and isinstance(s, np.ndarray):
        return t - s
    # Without JAX's float64, the digits that only NumPy can hold are subtracted apart.
    a, b = (x.astype(runtime.precision()) for x in (t, s))
    rests = [x - y if isinstance(x, np.ndarray) else 0 for x, y in ((t, a), (s, b))]
    return (a - b) + (rests[0] - rests[1])


def without_masks(value: Any) -> Any:
    """Put NaN for the masked entries of an array, or of the arrays in a list. They are no data."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data) if value.mask.any() else value.data
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, _leaves(value))):
        return [*map(without_masks, value)]
    return value


def _as_array(value: Any) -> Array | np.ndarray:
    if not isinstance(value, np.ndarray) and isinstance(value, Array):  # the cheaper test first
        return value
    leaves = _leaves(value)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    array = jnp.asarray(value) if traced else np.asarray(value)
    if (
        array.dtype == object
        and "pandas" in sys.modules
        and all(hasattr(x, "to_numpy") for x in leaves)
    ):
        # Nullable and mixed columns arrive as Python objects. What is missing becomes NaN.
        return np.array(np.where(sys.modules["pandas"].isna(array), np.nan, array).tolist())
    return array


def _leaves(value: Any) -> list[Any]:
    return jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]


@functools.cache
def _bits(dtype: np.dtype) -> int:
    """The number of bits of a floating-point type or of its real part, and 0 for other types."""
    return jnp.finfo(dtype).bits if jnp.issubdtype(dtype, jnp.inexact) else 0


def _has_own_precision(value: Any) -> bool:
    """Whether a value holds a typed array, and not only Python numbers and integers."""
    return any(
        not isinstance(leaf, (range, int, np.integer))
        and type(leaf) not in (float, complex)
        and not getattr(leaf, "weak_type", False)
        for leaf in _leaves(value)
    )


def _cast(array: Array | np.ndarray, dtype: np.dtype) -> Array | np.ndarray:
    # A NumPy array is copied: JAX may read the buffer later, after the caller has changed it.
    if isinstance(array, np.ndarray) or array.dtype != dtype or getattr(array, "weak_type", False):
        return array.astype(dtype)
    return array


def square_size(name: str, matrix: Array) -> int:
    """The size of a square matrix, or of each one in a batch."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be square, of shape (..., N, N), not {matrix.shape}")
    return matrix.shape[-1]


def broadcast_batches(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The common batch shape of named arguments."""
    if len(distinct := set(shapes.values())) == 1:
        return distinct.pop()
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes must broadcast, but {listed}") from None


def check_choice(what: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices, and suggest the nearest."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {what} {value!r}. {suggest(str(value), choices)}")


def suggest(typed: str, choices: Collection[str]) -> str:
    """A sentence with the choice that `typed` most resembles, and one with all the choices."""
    folded = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(typed.lower(), folded, n=1)
    near = near or [choice for choice in folded if len(typed) > 2 and typed.lower() in choice]
    guess = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return f"{guess}The choices are: {', '.join(choices) or 'none'}."


def as_size(name: str, value: Any) -> int:
    """Check a number of sites, which must be a plain integer of at least 1, and return it."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets array shapes, so it cannot be traced; make it static")
    try:
        if isinstance(value, bool):
            raise TypeError
        size = operator.index(value)
    except TypeError:
        hint = ". To vary it, use jaxou.sweep" if np.ndim(value) else ""
        raise TypeError(f"{name} must be one integer, not {value!r:.60}{hint}") from None
    if size < 1:
        raise ValueError(f"{name} must be at least 1, not {size}")
    return size
