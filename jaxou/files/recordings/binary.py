"""Read a recording from the named arrays of a binary file."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas

from jaxou.files import limits
from jaxou.files.formats import variables
from jaxou.files.formats.variables import Variable, Variables
from jaxou.files.limits import RefusedError
from jaxou.files.recordings.layout import loose_kind
from jaxou.files.source import Source
from jaxou.files.text.outline import commonest
from jaxou.recordings import axes, dates
from jaxou.recordings.cells import CellKind, as_numbers
from jaxou.recordings.columns import (
    ColumnChoice,
    ColumnNames,
    RecordedColumn,
    choose,
    is_run_name,
    is_time_name,
    listed,
    unit_in,
    words_of,
)
from jaxou.recordings.table import SampleTable

_PEEK = 1000


def from_variables(found: Variables, source: Source, choice: ColumnChoice) -> SampleTable:
    """Read one array with the vectors that label its samples, or else a group's vectors."""
    path = variables.path_in(found, source)
    groups = {name.rpartition("/")[0] for name in found}
    if not source.variable and len(groups) == 1:
        path = "".join(f"{name}/" for name in groups if name)
    folder, slash, chosen = path.rpartition("/")
    inside = variables.group_at(found, folder + slash, source)
    group = {k: x for k, x in inside.items() if "/" not in k}
    labels = _labels(group, choice)
    main = chosen if path in found else _main(group, labels, inside, source, choice)
    data = {main: group[main]} if main is not None else _vectors(group, labels, choice)
    first = next(iter(data.values()))
    stored = first.load() if main is not None else None
    shape = first.shape if stored is None else stored.shape
    clocks = [x for k, x in group.items() if k in labels and _is_clock(k, x, choice)]
    order = _Axes(shape, first.dims, clocks)

    loaders: list[tuple[str, Variable, Callable[[], np.ndarray]]] = []
    matrix = None
    if stored is not None and stored.dtype.names:
        for name in stored.dtype.names:
            for heading, field in _fields(name, stored[name].reshape(stored.size, -1)):
                loaders.append((heading, Variable((), field.view), field.view))
    elif stored is not None:
        matrix = order.rows(variables.numbers(stored, main or "it"))
        names = (
            order.names(found) or [main or ""] * (matrix.shape[1] == 1) or [""] * matrix.shape[1]
        )
        loaders += [(name, first, x.view) for name, x in zip(names, matrix.T, strict=True)]
    asked, others = {word for given in choice[:3] for word in _words(given)}, []
    for name, x in group.items():
        if name != main and (name in labels or name in data) and order.fits(x):
            loaders.append((name, x, functools.partial(order.spread, x)))
        elif name != main and name.casefold() in asked:
            raise RefusedError(
                f"{name} of shape {x.shape} is not a column of {order.samples} samples"
            )
        elif name != main and _rank(x) and not (x.is_text or (x.dims and name in labels)):
            others.append(name)
    if others and not (choice.columns or path in found):
        order.notes.append(f"arrays of other shapes left out: {listed(others)}")
        order.doubts += [
            f"{name} is left out, since its shape {group[name].shape} does not fit {shape}"
            for name in others
            if order.could_hold_samples(group[name])
        ]

    columns = [_column(name, x, load, name in labels) for name, x, load in loaders]
    roles = choose(columns, choice)
    limits.check_size((order.runs * order.samples, len(roles.variables)), what="its size")
    if matrix is None or roles.variables != [*range(matrix.shape[1])]:
        matrix = np.empty((order.runs * order.samples, len(roles.variables)))
        for n, j in enumerate(roles.variables):
            matrix[:, n] = variables.numbers(loaders[j][2](), columns[j].name)
    for j in {*range(len(columns))} - {*roles.variables}:  # the file closes before they are used
        is_skipped = choice.columns and loaders[j][0] not in labels
        columns[j] = columns[j]._replace(
            peek=(np.empty(0) if is_skipped else columns[j].peek()).view
        )
    time = [_times(loaders[j][2](), columns[j]) for j in roles.time]
    keys = [loaders[j][2]() for j in roles.track]
    keys = [
        variables.strings(x) if x.dtype.kind in "OSU" else x.astype(x.dtype.newbyteorder("="))
        for x in keys
    ]
    keys += [order.run_labels(found)] if order.runs > 1 else []
    return SampleTable(columns, roles, matrix, time, keys, order.notes, doubts=order.doubts)


class _Axes:
    """This tells which axes of the data number the runs, the samples and the variables."""

    def __init__(
        self, shape: tuple[int, ...], dims: tuple[str, ...], clocks: list[Variable]
    ) -> None:
        self.dims, self.shape, self.notes = dims, shape, list[str]()
        long = [i for i, n in enumerate(shape) if n > 1]
        long = [0, 1, 2] if len(shape) == 3 and not dims else long
        self.titles = [dim.rpartition("/")[2] for dim in dims] or [""] * len(shape)
        names = [self.titles[i] for i in long]
        timed = [i for i in long if is_time_name(self.titles[i])]
        for clock in clocks:
            timed += [i for i in long if self.titles[i] and clock.dims == (dims[i],)]
            timed += [i for i in long if not clock.dims and shape[i] == math.prod(clock.shape)]
        time = long.index(timed[0]) if timed else axes.time_by_order(names) if long else None
        if time is None:
            raise RefusedError(
                f"it is not clear which of the dimensions {names} is time; name it 'time'"
                if any(names)
                else f"a recording has the shape (samples, N) or (runs, samples, N), not {shape}"
            )
        if not timed and len(long) == 2 and shape[long[1]] >= 10 * shape[long[0]]:
            time = 1
            self.notes.append(f"the samples are taken to run along the last axis of {shape}")
        self.time, self.run = long[time], [long[k] for k in axes.run_axes(names, time)]
        self.doubts = axes.doubts(names, time)
        self.variable = [i for i in long if i != self.time and i not in self.run]
        self.samples, self.runs = shape[self.time], math.prod(shape[i] for i in self.run)
        if not timed and self.runs > self.samples:
            self.notes.append(f"the shape {shape} is taken for {self.runs:,} short runs")
        if self.variable[1:]:
            along = " and ".join(self.titles[i] or f"axis {i}" for i in self.variable)
            self.notes.append(
                f"each cell along {along} is a variable; a dimension of runs must be named 'run'"
            )

    def rows(self, array: np.ndarray) -> np.ndarray:
        """Rearrange the array to the shape (runs × samples, N)."""
        front = [*self.run, self.time]
        return np.moveaxis(array, front, range(len(front))).reshape(self.runs * self.samples, -1)

    def names(self, found: Variables) -> list[str] | None:
        if not self.variable or not all(self.titles[i] for i in self.variable):
            return None
        if len(self.variable) == 1:
            return variables.labels_along(found, self.dims[self.variable[0]])
        return axes.cell_names({self.titles[i]: self._along(found, i) for i in self.variable})

    def run_labels(self, found: Variables) -> Any:
        """Label each row by its run's coordinates, or by its number if they do not tell it."""
        cells = itertools.product(*(self._along(found, i) for i in self.run))
        labels: list[Any] = [*map(axes.run_label, cells)]
        if all(re.fullmatch(r"0|-?[1-9]\d*", str(x)) for x in labels):
            labels = [*map(int, labels)]
        labels = labels if len({*labels}) == self.runs else [*range(self.runs)]
        return pandas.Categorical.from_codes(np.repeat(range(self.runs), self.samples), labels)

    def _along(self, found: Variables, i: int) -> Sequence[Any]:
        labels = variables.labels_along(found, self.dims[i]) if self.dims else None
        return labels or range(self.shape[i])

    def could_hold_samples(self, x: Variable) -> bool:
        if x.dims and self.dims:
            return self.dims[self.time] in x.dims or is_time_name(x.dims[0].rstrip("_0123456789"))
        return 2 * max(x.shape) >= self.samples

    def fits(self, x: Variable) -> bool:
        """Whether it has a value for each time, or for each time of each run."""
        if x.dims and self.dims:
            own = {dim for dim, n in zip(x.dims, x.shape, strict=True) if n > 1}
            return own - {self.dims[i] for i in self.run} == {self.dims[self.time]}
        return [n for n in x.shape if n > 1] in ([self.samples], [self.runs, self.samples])

    def spread(self, x: Variable) -> np.ndarray:
        """Repeat a vector for each run, so that it has a value for each row."""
        array = np.asarray(x.load())
        if x.dims and self.dims:
            front = [self.dims[i] for i in (*self.run, self.time)]
            own = [x.dims.index(dim) for dim in front if dim in x.dims]
            sizes = [self.shape[self.dims.index(dim)] for dim in front]
            present = [n if dim in x.dims else 1 for dim, n in zip(front, sizes, strict=True)]
            array = np.broadcast_to(
                np.moveaxis(array, own, range(len(own))).reshape(present), sizes
            )
        return np.broadcast_to(array.reshape(-1, self.samples), (self.runs, self.samples)).ravel()


def _words(given: ColumnNames) -> set[str]:
    return {word.strip().casefold() for word in words_of(given)} - {""}


def _labels(group: Variables, choice: ColumnChoice) -> set[str]:
    """Name the variables that describe the samples, such as times, and are not measured."""
    named = _words(choice.time) | _words(choice.track)
    marked = {name for x in group.values() for name in x.attributes.get("coordinates", "").split()}
    marked |= {x.attributes["bounds"] for x in group.values() if "bounds" in x.attributes}
    labels = {
        name
        for name, x in group.items()
        if x.is_text
        or name in marked
        or " since " in x.attributes.get("units", "")
        or [dim.rpartition("/")[2] for dim in x.dims] == [name]
        or name.casefold() in named
        or (is_time_name(name) and sum(n > 1 for n in x.shape) < 3)
        if name.casefold() not in _words(choice.columns)
    }
    rest = {k for k, x in group.items() if k not in labels and _rank(x)}
    tracks = {k for k in rest if is_run_name(k) and sum(n > 1 for n in group[k].shape) < 3}
    # An array called `trajectory` is the data if there is no other.
    return labels | {
        k for k in tracks if rest - tracks and k.casefold() not in _words(choice.columns)
    }


def _is_clock(name: str, x: Variable, choice: ColumnChoice) -> bool:
    if choice.time:
        return name.casefold() in _words(choice.time)
    return is_time_name(name) or " since " in x.attributes.get("units", "")


def _rank(x: Variable) -> int:
    """Count the axes of an array, apart from those of length 1 and those that number runs."""
    dims = x.dims or [""] * len(x.shape)
    pairs = zip(x.shape, dims, strict=True)
    return sum(n > 1 and not axes.is_run_dimension(dim.rpartition("/")[2]) for n, dim in pairs)


def _main(
    group: Variables, labels: set[str], inside: Variables, source: Source, choice: ColumnChoice
) -> str | None:
    """Name the one array that holds the recording, or return None if each variable has its own."""
    data = {k: x for k, x in group.items() if k not in labels and _rank(x)}
    wanted = [x for k, x in data.items() if k.casefold() in _words(choice.columns)]
    if wanted and all(_rank(x) == 1 for x in wanted):
        return None
    longest = max((max(x.shape) for x in data.values()), default=0)
    long = [k for k, x in data.items() if max(x.shape) == longest]
    if len(long) > 1 and all(_rank(data[name]) == 1 for name in long):
        return None
    if not long and len(group) == 1:
        return next(iter(group))
    if len(long) != 1:
        variables.choose(inside, (), Source(source.path), "", "variable")
    return long[0]


def _vectors(group: Variables, labels: set[str], choice: ColumnChoice) -> dict[str, Variable]:
    """List the measured vectors: first those that were asked for, and then the longest."""
    names = [k for k, x in group.items() if k not in labels and _rank(x) == 1]
    wanted = _words(choice.columns)
    names.sort(key=lambda k: (k.casefold() not in wanted, -math.prod(group[k].shape)))
    return {name: group[name] for name in names}


def _fields(name: str, array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for n, column in enumerate(array.T):
        yield (name if array.shape[1] == 1 else f"{name}[{n}]"), column


def _column(name: str, x: Variable, load: Callable[[], Any], is_label: bool) -> RecordedColumn:
    """Describe an array as a column. One with named dimensions is loaded only if it is a label."""
    unit = x.attributes.get("units") or unit_in(name)

    @functools.cache
    def peek() -> np.ndarray:
        return load()[:_PEEK].copy()

    kind = CellKind.NUMBERS
    if is_label or not x.dims:
        stored = peek().dtype.kind
        if stored in "OSU":
            words = variables.strings(peek())
            kind = commonest(map(loose_kind, words))
            kind = CellKind.TEXT if kind is CellKind.EMPTY else kind
            return RecordedColumn(name, kind, as_numbers([*words]).view, unit)
        if stored in "Mm" or " since " in (unit or ""):
            kind = CellKind.DATES
        elif is_label and x.dims:
            kind = CellKind.COORDINATE
    return RecordedColumn(name, kind, peek, unit)


def _times(stored: np.ndarray, column: RecordedColumn) -> np.ndarray:
    if stored.dtype.kind not in "OSU":
        return np.datetime64(0, "s") + stored if stored.dtype.kind == "m" else stored
    cells = variables.strings(stored)
    readings = dates.parse(pandas.Series(cells, dtype=object).where(cells != ""))
    for cell in cells[np.isnat(readings).all(axis=1) & (cells != "")]:
        raise RefusedError(f"{column.name} has {cell!r:.40}, not a number or a date")
    return readings
