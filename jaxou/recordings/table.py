"""Hold the columns in use of a file or a DataFrame, and unfold a table with a year in each row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxou.recordings import calendar
from jaxou.recordings.cells import CellKind
from jaxou.recordings.columns import ColumnChoice, RecordedColumn, Roles, listed, names_of


class SampleTable(NamedTuple):
    """This holds the columns in use of a file or a DataFrame, with a row for each sample."""

    columns: list[RecordedColumn]
    roles: Roles
    values: np.ndarray
    time: list[np.ndarray]
    """Each column of the time holds numbers, dates, or what `dates.parse` gives."""
    track: list[Any]
    """Each of these has a label for each row. Together they tell the tracks apart."""
    notes: list[str]
    """Whatever leaves rows out, or rearranges them, says so here."""
    restarts: Sequence[int] = ()
    """The header of a file comes again before each of these rows."""
    step: tuple[float, str | None] | None = None
    """This is the sampling interval that a file declares, with its unit."""
    doubts: Sequence[str] = ()
    """These are warnings, of numbers that were left out and may be variables."""

    def names(self, positions: Sequence[int]) -> tuple[str, ...]:
        return tuple(map(names_of(self.columns).__getitem__, positions))


def month_by_month(table: SampleTable, choice: ColumnChoice) -> SampleTable:
    """Unfold a table with a row for each year and a column for each month into one variable."""
    columns, (variables, time, track), values = table[:3]
    year = (time or [0])[0]
    if choice.columns or time[1:] or year in variables + track:
        return table
    years = table.time[0] if time else columns[0].peek()
    if years.dtype.kind not in "fiu" or len(years) != len(values):
        return table
    headings = [columns[j].name for j in variables]
    if not (months := calendar.months_in(headings, columns[year].name, years)):
        return table

    n = len(months)
    flat, counts = values[:, months].ravel(), np.tile(np.arange(1, 13, 12 // n), len(years))
    stamps = calendar.dates_from({"year": np.repeat(years, n), "month": counts})
    if stamps is None or np.isnan(flat).all():
        return table
    rows = np.argsort(stamps, kind="stable")
    first, last = np.flatnonzero(~np.isnan(flat[rows]))[[0, -1]]
    rows, used = rows[first : last + 1], [variables[k] for k in months]
    table.notes.append(
        f"each row is taken for a year, and the columns {listed(table.names(used))} for its "
        f"{'months' if n == 12 else 'quarters'}; to fit them as variables, name them with "
        + ("read_recording's columns=" if choice.caller == "fit" else choice.option("columns"))
    )
    others = (x for j, x in enumerate(columns) if j not in {*used, year, *track})
    return table._replace(
        columns=[
            columns[year]._replace(name=table.names([year])[0], unit=None),
            RecordedColumn("value", CellKind.NUMBERS, flat.view),
            *(x._replace(kind=CellKind.COORDINATE) for x in others),  # such as the annual mean
        ],
        roles=Roles([1], [0], []),
        values=flat[rows, None],
        time=[stamps[rows]],
        track=[np.repeat(np.asarray(x), n)[rows] for x in table.track],
        restarts=(),
    )
