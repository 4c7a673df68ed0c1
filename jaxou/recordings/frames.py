"""Find the runs, names and times in a DataFrame or a Series, by the same rules as in a file."""

import functools
import re
import warnings
from typing import Any

import numpy as np

from jaxou.base.arguments import suggest
from jaxou.recordings import calendar, clock, dates
from jaxou.recordings.cells import MISSING, CellKind, as_numbers, marked_number
from jaxou.recordings.columns import (
    ColumnChoice,
    RecordedColumn,
    Roles,
    choose,
    is_doubtful,
    is_run_name,
    is_time_column,
    is_time_name,
    unit_in,
)
from jaxou.recordings.labelled import is_dated, unit_of
from jaxou.recordings.runs import Run, split_runs
from jaxou.recordings.table import SampleTable, month_by_month
from jaxou.sweeping.grid.points import is_note_name

_PEEK = 2000
_CHOICE = ColumnChoice(caller="fit")
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d\.?([eEdD][-+]?\d+)?")


def runs_of(x: Any, time: str | None, has_dt: bool, has_times: bool) -> list[Run]:
    """Split x into runs. `time` may name its times; `has_times` says they come separately."""
    frame = x if x.ndim == 2 else x.to_frame("x0" if x.name is None else x.name)
    names = [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    if time is not None and time not in (*names, *frame.index.names):
        raise ValueError(f"x has no column {time!r}. {suggest(time, names)}")
    for name in (name for name in names if names.count(name) > 1):
        if not (is_time_name(name) or is_run_name(name)):
            raise ValueError(f"the column {name!r} appears twice")
    if frame.empty:
        return [Run(np.empty(frame.shape))]

    # One level of the index runs along the samples, and the others tell runs apart.
    ranks = [(i.name == time is not None, is_dated(i), is_time_name(i.name)) for i in levels]
    along = max(range(len(levels)), key=lambda i: (ranks[i], i))
    index, keys = levels[along], levels[:along] + levels[along + 1 :]
    is_timed = any(ranks[along]) or index.dtype.kind == "f"
    # Integers with no name only number the rows.
    is_counted = index.name is not None and index.dtype.kind in "iu" and not has_dt

    cells = [column for _, column in frame.items()]
    columns = [_column(name, column) for name, column in zip(names, cells, strict=True)]
    named = None if ranks[along][0] else time
    is_given = has_dt or has_times or time is not None or is_timed or is_counted
    roles = _roles(columns, cells, named, index if is_timed else None, is_given)
    has_dates = any(cells[j].dtype.kind in "Mm" for j in roles.time) and not is_dated(index)
    if has_times or ranks[along][0] or (is_timed and not named and not has_dates):
        roles = roles._replace(time=[])
    values = _values(frame.iloc[:, roles.variables] if len(roles.variables) < len(names) else frame)
    times = [_times(cells[j], columns[j]) for j in roles.time]
    if times:
        keys = [level for level in levels if is_run_name(level.name)]
    elif not has_times and (is_timed or is_counted):
        name = "index" if index.name is None else str(index.name)
        is_yearly = index.dtype.kind in "fiu" and calendar.months_in(names, name, index.to_numpy())
        if not (roles.track or keys or is_yearly):
            return [Run(values, tuple(names[j] for j in roles.variables), index, unit_of(index))]
        columns.append(RecordedColumn(name, CellKind.COORDINATE, index.to_numpy, unit_of(index)))
        roles, times = roles._replace(time=[len(names)]), [clock.as_sortable(index)]

    keys += [cells[j].array for j in roles.track]
    table = month_by_month(SampleTable(columns, roles, values, times, keys, []), _CHOICE)
    if table.time or keys:
        runs = split_runs(table, _CHOICE, has_dt)
        for note in table.notes:
            warnings.warn(note, stacklevel=1)
    else:
        runs = [Run(values, tuple(names[j] for j in roles.variables))]
    if table.time or roles.track or index.dtype.kind not in "iu":
        return runs
    steps = (np.diff(index if run.rows is None else index[run.rows]) for run in runs)
    return [
        run._replace(skips_rows=len(np.unique(x)) > 1) for run, x in zip(runs, steps, strict=True)
    ]


def _column(name: str, cells: Any) -> RecordedColumn:
    """Describe a column. Text that is mostly numbers counts as such, so faults are reported."""
    kind = CellKind.NUMBERS
    if is_dated(cells.array):
        kind = CellKind.DATES
    elif not _holds_numbers(cells) and cells.dtype.kind != "c":
        spread = cells.dropna().iloc[:: 1 + cells.count() // 499]
        kinds = [_kind_of(x) for x in map(str.strip, map(str, spread)) if x not in MISSING]
        kind = max(CellKind, key=kinds.count) if kinds else CellKind.TEXT

    @functools.cache
    def peek() -> np.ndarray:
        first = cells.iloc[:_PEEK]
        if not _holds_numbers(first):
            is_text = kind is CellKind.TEXT
            return as_numbers([*map(str, first)]) if is_text else np.full(len(first), np.nan)
        return first.astype("Float64").to_numpy(float, na_value=np.nan)

    return RecordedColumn(name, kind, peek, unit_of(cells) or unit_in(name))


def _kind_of(word: str) -> CellKind:
    """Tell what a word is. With a single point, as in 3.2024, it is a number and not a month."""
    is_number = _NUMBER.fullmatch(word) and word.count(".") < 2
    kind = CellKind.NUMBERS if is_number else dates.kind_of(word)
    return CellKind.NUMBERS if kind is CellKind.TEXT and marked_number(word) else kind


def _roles(
    columns: list[RecordedColumn], cells: list[Any], time: str | None, index: Any, is_given: bool
) -> Roles:
    """Choose the columns as in a file, and warn of any left out that could be a variable.

    If the times are given (`is_given`) and all else is numbers, the caller has already picked the
    variables. Then a column that fluctuates is one of them, even if it is headed `cases` or
    `particles`, unless it is needed to tell apart runs whose times start again.
    """
    if len(columns) == 1 and time is None:
        return Roles([0], [], [])
    names, seen = [column.name for column in columns], [*columns]
    clocks = [j for j, name in enumerate(names) if name == time or cells[j].dtype.kind in "Mm"]
    numbers = [j for j in range(len(names)) if j not in clocks and _holds_numbers(cells[j])]
    if len(clocks + numbers) == len(names) and (is_given or clocks):
        times = [cells[j] for j in clocks] or ([] if index is None else [index])
        times = times or [
            cells[j] for j in numbers if is_time_name(names[j]) and is_time_column(columns, j, True)
        ]
        restarts = not all(x.is_monotonic_increasing and x.is_unique for x in times)
        for j in numbers:
            if names[j] in ("", "index"):  # row numbers seldom go down
                is_variable = 4 * sum(np.diff(columns[j].peek()) < 0) > len(columns[j].peek())
            else:
                is_label = is_note_name(names[j]) or (is_run_name(names[j]) and not restarts)
                is_variable = is_label and _fluctuates(cells[j])
            if is_variable:
                seen[j] = columns[j]._replace(name="variable")
    roles = choose(seen, _CHOICE._replace(time=None if time is None else [time]))
    filled = [j for j in roles.variables if not np.isnan(columns[j].peek()[0]) or cells[j].count()]
    roles = roles._replace(variables=filled or roles.variables)
    for j in sorted({*range(len(names))} - {*roles.variables, *roles.time, *roles.track}):
        left_out, is_note = f"the column {names[j]} is left out, since", is_note_name(names[j])
        if is_doubtful(columns, roles, j):
            warnings.warn(
                f"{left_out} its heading or its words mark it as notes or times", stacklevel=6
            )
        elif j in numbers and not (is_note or cells[j].count() or names[j].startswith("Unnamed: ")):
            warnings.warn(f"{left_out} every value in it is missing", stacklevel=6)
    return roles


def _fluctuates(cells: Any) -> bool:
    """Whether a column goes up and down irregularly, unlike labels in blocks or in turns."""
    codes, distinct = cells.dropna().factorize()
    if np.count_nonzero(np.diff(codes)) >= len(distinct):
        return bool((codes != np.arange(len(codes)) % len(distinct)).any())
    steps = np.diff(np.asarray(distinct, float))
    return bool((np.asarray(distinct, float) % 1).any() and (steps < 0).any() and (steps > 0).any())


def _holds_numbers(cells: Any) -> bool:
    dtype = cells.dtype if cells.dtype != object else cells.convert_dtypes().dtype
    return dtype.kind in "biuf"


def _values(frame: Any) -> np.ndarray:
    """Convert the columns to float64, without a copy if they already are."""
    for name, cells in frame.items():
        if not _holds_numbers(cells):
            words = [*map(str, cells.dropna())]
            word = next(
                (x for x in words if "," in x or not _NUMBER.fullmatch(x)), "".join(words[:1])
            )
            raise TypeError(
                f"the column {name} does not hold real numbers: it has {word!r:.40}. Convert it or "
                "leave it out, or read the file with jaxou.read_recording"
            )
    if all(dtype == np.float64 for dtype in frame.dtypes):
        return frame.to_numpy()
    return frame.astype("Float64").to_numpy(float, na_value=np.nan)


def _times(cells: Any, column: RecordedColumn) -> np.ndarray:
    """Convert a column of times to numbers or dates. Text is read as it is in a file."""
    if is_dated(cells.array) or _holds_numbers(cells):
        return clock.as_sortable(cells)
    readings = dates.parse(cells.astype(object).map(str, na_action="ignore"))
    for cell in cells[np.isnat(readings).all(axis=1) & cells.notna().to_numpy()]:
        if str(cell).strip() not in MISSING:
            raise TypeError(f"the column {column.name} has {cell!r:.40}, not a number or a date")
    return readings
