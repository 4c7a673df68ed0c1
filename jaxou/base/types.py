"""Type annotations for the arguments of public functions."""

from collections.abc import Iterator
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
from jax import Array

MethodName = Literal["auto", "kronecker", "schur", "doubling"]
METHODS: tuple[str, ...] = get_args(MethodName)


class _HasArray(Protocol):
    """NumPy's arrays and scalars, DataFrames and DataArrays."""

    def __array__(self) -> Any: ...


class _Sparse(Protocol):
    def toarray(self) -> np.ndarray: ...


class _Nested(Protocol):
    """Lists, tuples and ranges. Unlike `Sequence`, this leaves out `str`."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator["ArrayLike"]: ...
    def __contains__(self, value: object, /) -> bool: ...
    def __getitem__(self, index: slice, /) -> object: ...


ArrayLike: TypeAlias = Array | _HasArray | _Sparse | _Nested | complex
"""A number or an array of numbers, in any container."""
