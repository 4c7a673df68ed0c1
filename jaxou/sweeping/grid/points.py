"""Split a list of points into columns of parameters and notes, which become labels."""

import collections
import datetime
import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxou.process.observables.declaration import OBSERVABLES
from jaxou.sweeping.grid.parameters import Column


def with_points(
    grid: Mapping[str, object] | None, points: Any, model: object = None
) -> dict[str, Any]:
    """Join a grid and a table of cases: a mapping of columns, a DataFrame, or a list of rows.

    Columns of notes become the labels of the points. No parameter of `model` is taken for notes.
    """
    if not isinstance(grid, Mapping | None):
        hint = "; pass a table of cases as points=" if hasattr(grid, "__len__") else ""
        raise TypeError(f"grid must map parameter names to values, not be {grid!r:.40}{hint}")
    if points is None:
        return dict(grid or {})
    if isinstance(points, list | tuple) and all(isinstance(row, Mapping) for row in points):
        for i, row in enumerate(points):
            if row.keys() != points[0].keys():
                raise ValueError(f"point {i} has the keys {[*row]}, but point 0 has {[*points[0]]}")
        points = {name: [row[name] for row in points] for name in (points or [{}])[0]}
    if not hasattr(points, "items"):
        raise TypeError("points must be a mapping of columns, a DataFrame or a list of mappings")
    columns = {name: getattr(x, "to_numpy", lambda x=x: x)() for name, x in points.items()}
    lengths = {name: len(x) if hasattr(x, "__len__") else 0 for name, x in columns.items()}
    if len({*lengths.values()}) != 1 or 0 in lengths.values():
        raise ValueError(f"points needs columns of one length, at least 1, not {lengths}")
    words = {name: columns.pop(name) for name in [*columns] if _takes_text(model, name, columns)}
    notes = _take_notes(columns, open_parameters(model, grid or {}))
    if not (columns := columns | words):
        raise ValueError("points has only notes; it needs a column of numbers for a parameter")
    for name in columns.keys() & (grid or {}).keys():
        raise ValueError(f"{name} is both in the grid and in the list of points")
    labels = np.asarray(getattr(points, "index", range(max(lengths.values()))))
    if labels.dtype.kind not in "iuf":
        labels = np.array([str(label) for label in labels])
    if any(map(any, notes)):
        counting = labels.tolist() == [*range(len(labels))]
        labels = np.array(point_labels(notes if counting else [[*map(str, labels)], *notes]))
    return {name: Column(_stacked(x), labels) for name, x in columns.items()} | dict(grid or {})


_NOTE_NAME = re.compile(
    r"(note|comment|remark|description|label|name|case|id|date)s?([ _.]?\d+)?", re.IGNORECASE
)
_CELL = (str, bytes, Real, np.bool_, datetime.date, np.datetime64, type(None))
_NO_VALUE = re.compile(r"|[-–—?.]+|n/?a|nan|none|null|#[A-Z/0]+[!?]?", re.IGNORECASE)
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}")
# This matches a number with a typing error or a short unit: O.5, 1..2, 1e, 4.7 kΩ, 1/3, ~2.
_NEARLY_A_NUMBER = re.compile(r"(?=.*\d)[-+−~≈<>$€£'(]*[\d.,Ol][-+−\d.,eEOl/*^ ]*\D{0,3}")


def open_parameters(
    model: object, grid: Collection[str], arguments: Collection[str] | None = None
) -> set[str] | None:
    """List the names that points may give values to, or return None if any name may do."""
    if not callable(model):
        return None
    parameters = inspect.signature(model).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return None
    if arguments is None:
        arguments = [name for wanted in OBSERVABLES.values() for name in wanted.arguments]
    return {"N", *parameters, *arguments} - {*grid}


def is_note_name(name: str) -> bool:
    return bool(_NOTE_NAME.fullmatch(name))


def holds_notes(
    name: str,
    cells: Sequence[str],
    parameters: Collection[str] | None,
    is_number: Callable[[str], bool],
) -> bool:
    """Whether a column is one of notes, and not one of numbers with faults."""
    if parameters is not None and name in parameters:
        return False
    filled = [cell for cell in cells if not _NO_VALUE.fullmatch(cell)]
    numbers = sum(map(is_number, filled))
    if is_note_name(name):
        return parameters is not None or numbers < len(cells)
    if re.split(r"[\s(\[/]", name.lower())[0] in {x.lower() for x in parameters or ()}:
        return False  # a heading such as r or R (ohm) means the parameter R
    if not filled:
        return not any(cells) and (parameters is not None or name.startswith("Unnamed: "))
    undated = [cell for cell in filled if not _DATE.fullmatch(cell)]
    suspects = sum(is_number(x) or bool(_NEARLY_A_NUMBER.fullmatch(x[:60])) for x in undated)
    return 2 * suspects < len(filled) and (parameters is not None or not numbers)


def point_labels(notes: Sequence[Sequence[str]]) -> list[str] | None:
    """Join each point's notes. Its position replaces an empty note and tells equal ones apart."""
    joined = [", ".join(filter(None, cells)) for cells in zip(*notes, strict=True)]
    if not any(joined):
        return None
    labels = [label or str(i) for i, label in enumerate(joined)]
    while len(counts := collections.Counter(labels)) < len(labels):
        labels = [f"{x} ({i})" if counts[x] > 1 else x for i, x in enumerate(labels)]
    return labels


def _takes_text(model: object, name: str, columns: Mapping[str, Any]) -> bool:
    """Whether a column holds only words, and is for a parameter of a user's model."""
    if not callable(model) or "_constructor" in getattr(model, "__dict__", ()):
        return False
    words = (isinstance(cell, str) and not _is_float(cell) for cell in columns[name])
    return name in inspect.signature(model).parameters and all(words)


def _take_notes(columns: dict[Any, Any], parameters: Collection[str] | None) -> list[list[str]]:
    """Remove the columns of notes, and return them as text."""
    notes = []
    for name, values in [*columns.items()]:
        array = isinstance(values, np.ndarray) and values.ndim == 1
        if not array and not isinstance(values, list | tuple):
            continue
        kinds = {values.dtype.type} if array and values.dtype != object else {*map(type, values)}
        if all(issubclass(kind, Real | np.bool_) for kind in kinds):
            if not is_note_name(str(name)) and not all(x != x for x in values):
                continue
        elif not all(issubclass(kind, _CELL) or kind.__name__ == "NAType" for kind in kinds):
            continue
        cells = [_note(x) for x in values]
        if holds_notes(str(name), cells, parameters, _is_float):
            notes.append(cells)
            del columns[name]
        elif words := [i for i, x in enumerate(values) if isinstance(x, str)]:
            i = next((i for i in words if not _is_float(cells[i])), words[0])
            raise TypeError(
                f"{name} must hold numbers, but point {i} has the text {cells[i]!r:.40}"
            )
    return notes


def _note(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, np.datetime64 | datetime.datetime):
        value = re.sub(r"[T ]00:00:00(\.0+)?$", "", str(value)).replace("NaT", "")
    # pandas reads 7 as 7.0 beside a blank.
    if isinstance(value, bool | np.bool_) or (isinstance(value, float) and value.is_integer()):
        value = int(value)
    blank = not isinstance(value, str) and str(value) in ("None", "nan", "<NA>")
    return "" if blank else " ".join(str(value).replace("\0", "").split())


def _is_float(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _stacked(values: Any) -> Any:
    """Unpack a column of profiles, which a DataFrame holds as an array of objects."""
    return list(values) if isinstance(values, np.ndarray) and values.dtype == object else values
