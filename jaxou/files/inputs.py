"""Read B and D, temperature profiles and lists of points from files of any format."""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxou.base.labels import Axis, order_of
from jaxou.files.formats import variables
from jaxou.files.formats.arrays import read, read_with
from jaxou.files.source import LabelledArray, Source, Wanted
from jaxou.files.text.numbers import is_counting

if TYPE_CHECKING:
    import pandas


class SystemMatrices(NamedTuple):
    """This holds B and D, of shape (..., N, N), and any conservation laws, in one order."""

    B: np.ndarray
    D: np.ndarray
    labels: list[str] | None
    laws: np.ndarray | None


_Sides = tuple[Axis | None, Axis | None]
"""These are the labels of the rows and of the columns, where those are the variables."""


def read_system(
    B_file: Source, D_file: Source, diagonal: bool, stack: str | None, L_file: Source | None = None
) -> SystemMatrices:
    """Read B, D and the laws. `stack` says if the "first" or "last" axes number the items."""
    friction = read(B_file, Wanted("matrix", "B", lambda x: len({*x.values.shape}) == 1))[0]
    B = _matrices(friction.values, B_file, stack)
    N = B.shape[-1]
    B_sides = _sides(friction, N, B_file, stack)
    D, D_sides = _read_noise(D_file, B.shape, diagonal, stack)
    L, L_side = _read_laws(L_file, N) if L_file else (None, None)

    axes = [axis for axis in (*B_sides, *D_sides, L_side) if axis]
    named = next((axis for axis in axes if not _only_counts(axis)), None)
    if named is None:
        return SystemMatrices(B, D, None, L)
    # Labels that only count mean something beside the same ones in another order.
    axes = [x for x in axes if not _only_counts(x) or {*x.labels} == {*named.labels}]

    def orders(*sides: Axis | None) -> list[np.ndarray]:
        """Return the orders of rows and columns. A side with no labels follows the other."""
        found = [np.array(order_of(x, axes[0])) for x in sides if x in axes and x]
        return (2 * found or 2 * [np.arange(N)])[:2]

    B, D = (m[..., *np.ix_(*orders(*sides))] for m, sides in [(B, B_sides), (D, D_sides)])
    L = None if L is None else L[..., orders(L_side)[0]]
    return SystemMatrices(B, D, [*map(str, axes[0].labels)], L)


def _read_noise(
    source: Source, shape: tuple[int, ...], diagonal: bool, stack: str | None
) -> tuple[np.ndarray, _Sides]:
    """Read D, as a matrix or as its diagonal, for a B of this shape."""
    N = shape[-1]
    vectors = [(N,), (N, 1), (1, N)]
    readings = read(source, Wanted("matrix", "D", lambda x: x.values.shape in [(N, N), *vectors]))
    table = readings[0] if readings[0].values.shape == (N, N) else _only(readings, source)
    D = table.values
    if D.shape in vectors or D.size == N == 1:
        return np.diag(D.ravel()), _sides(table, N, source, stack)
    if diagonal or (D.shape == shape[:-1] and D.shape[-2:] != (N, N)):
        if D.shape[-1:] != (N,):
            raise ValueError(f"{source}: diagonals must have shape (..., {N}), not {D.shape}")
        return D[..., None] * np.eye(N), (None, _axis(table.columns, N, "columns", source))
    D = _matrices(D, source, stack, f", or a diagonal of {N} numbers")
    if D.shape[-1] != N:
        hint = f". For the same noise everywhere, repeat the number {N} times" * (D.size == 1)
        raise ValueError(f"B is {N} × {N}, but D is {D.shape[-1]} × {D.shape[-1]}{hint}")
    return D, _sides(table, N, source, stack)


def _read_laws(source: Source, N: int) -> tuple[np.ndarray, Axis | None]:
    """Read a conservation law from each row, or from each column if only that fits."""
    wanted = Wanted("matrix", "L", lambda x: N in x.values.shape[-2:])
    L, rows, columns = _only(read(source, wanted), source)
    if L.ndim > 1 and L.shape[-1] == N:
        return L, _axis(columns, N, "columns", source)
    if L.ndim in (1, 2) and len(L) == N:
        return np.atleast_2d(L.T), _axis(rows, N, "rows", source)
    hint = f". Its first column was read as labels, such as {rows[0]!r:.40}" if rows else ""
    hint += f". The columns with numbers are {', '.join(columns):.200}" if columns else ""
    raise ValueError(
        f"{source}: each conservation law needs {N} numbers, but the shape is {L.shape}{hint}"
    )


def _only(readings: list[LabelledArray], source: Source) -> LabelledArray:
    if not all(np.array_equal(table.values, readings[0].values) for table in readings[1:]):
        raise ValueError(
            f"{source}: its commas could be decimal marks or separate columns; say which mark "
            "the numbers have with the option decimal"
        )
    return readings[0]


def _matrices(array: np.ndarray, source: Source, stack: str | None, also: str = "") -> np.ndarray:
    array = array.reshape(1, 1) if array.size == 1 else array
    first = array.ndim > 1 and array.shape[-1] == array.shape[-2]
    last = array.ndim > 2 and array.shape[0] == array.shape[1]
    if first and last and stack is None and source.is_matlab:
        raise ValueError(
            f"{source}: a stack of shape {array.shape} could run along its first or its last "
            "axis; say which with --stack"
        )
    if last and (stack == "last" or (stack is None and not first)):
        return np.moveaxis(array, (0, 1), (-2, -1))
    if not first:
        raise ValueError(f"{source}: it must be a square matrix{also}, not of shape {array.shape}")
    return array


def _sides(table: LabelledArray, N: int, source: Source, stack: str | None) -> _Sides:
    if table.values.ndim > 2 and (stack == "last" or table.values.shape[-2:] != (N, N)):
        return None, None  # the labels are those of the last two axes
    rows, columns = _axis(table.rows, N, "rows", source), _axis(table.columns, N, "columns", source)
    if rows and columns and not _only_counts(rows) and not _reorders(columns, rows):
        return rows, None  # programs respell headers, as R does with "V1.left" for "V1 left"
    return rows, columns


def _reorders(one: Axis, other: Axis) -> bool:
    """Whether some label of one is at another place in the other."""
    pairs = zip(one.labels, other.labels, strict=True)
    return any(mine != its and mine in other.labels for mine, its in pairs)


def _axis(labels: list[str] | None, N: int, side: str, source: Source) -> Axis | None:
    return Axis(f"the {side} of {source}", tuple(labels)) if labels and len(labels) == N else None


def _only_counts(axis: Axis) -> bool:
    return is_counting([*map(str, axis.labels)])


def read_profiles(source: Source, transposed: bool) -> np.ndarray:
    """Read one temperature profile from a single row or column, or else one from each row."""
    # No temperature is 0, so a row or a column that counts from 0 holds labels.
    wanted = Wanted("profiles", "T", lambda table: not (table.values[0] == 0).any())
    table = _only(read(source, wanted), source)
    T = table.values.T if transposed else table.values
    return T.ravel() if T.ndim == 2 and 1 in T.shape else T


def read_points(source: Source, parameters: Collection[str] | None = None) -> "pandas.DataFrame":
    """Read a list of points. Columns named in `parameters` are never taken for notes."""
    import pandas

    wanted = Wanted("points", "points", lambda table: table.columns is not None, parameters)
    found = read_with(source, wanted, variables.columns)
    if isinstance(found, tuple):
        arrays, rows = found
        cells = {name: x if x.ndim == 1 else list(x) for name, x in arrays.items()}
        return pandas.DataFrame(cells, None if rows is None or is_counting(rows) else rows)
    values, rows, columns = found[0]
    if columns is None:
        raise ValueError(f"{source}: a list of points needs a header row that names the parameters")
    for name in {name for name in columns if columns.count(name) > 1}:
        raise ValueError(f"{source}: the column {name!r} appears twice")
    return pandas.DataFrame(values, None if rows is None or is_counting(rows) else rows, columns)
