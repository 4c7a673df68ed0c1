"""Describe what is wrong with the rows of a run, and say only what could help."""

import numpy as np

from jaxou.recordings import order
from jaxou.recordings.columns import ColumnChoice
from jaxou.recordings.table import SampleTable


def in_times(
    table: SampleTable, times: np.ndarray, rows: np.ndarray, choice: ColumnChoice, has_dt: bool
) -> str | None:
    """Describe where the times fail to increase over the rows of one run, if they do."""
    times = times[rows]
    if (rising := times[1:] > times[:-1]).all():
        return None
    i = int(rising.argmin()) + 1
    where = " in one track" if table.track else ""
    sentences = [
        f"the times in the column {', '.join(table.names(table.roles.time))} must increase, but "
        f"row {rows[i] + 1} of the data has {_shown(times[i])} after {_shown(times[i - 1])}{where}"
    ]
    if candidates := _possible_tracks(table, times, rows, i):
        how = f"{'name it too with' if table.track else 'use'} {choice.option('track')}"
        how = 'rename it "track"' if choice.caller == "fit" else how
        sentences.append(f"If the column {' or '.join(candidates[:3])} tells tracks apart, {how}")
    if has_dt or (candidates and table.track):
        return ". ".join(sentences)
    if (times[1:] >= times[:-1]).all() and (~rising).sum() > 2:
        dt = choice.option("dt")
        sentences.append(f"If the times were written with too few digits, give the step with {dt}")
    elif not candidates and times[i] == times[i - 1]:
        sentences.append("Correct that time, or remove one of the two rows")
    elif not candidates:
        sentences.append('Sort the rows or, if a new run starts there, add a column "run"')
    return ". ".join(sentences)


def in_values(table: SampleTable, values: np.ndarray, rows: np.ndarray) -> str | None:
    """Describe the first infinite value of one run, if it has any."""
    if not (infinite := np.isinf(values)).any():
        return None
    i, n = np.unravel_index(infinite.argmax(), values.shape)
    name = table.names(table.roles.variables)[n]
    return f"row {rows[i] + 1} of the data is infinite in the column {name}"


def _possible_tracks(table: SampleTable, times: np.ndarray, rows: np.ndarray, i: int) -> list[str]:
    """Name the columns that, as far as they are known, would part times that fail at sample i."""
    variables, time, track = table.roles
    whole, found = dict(zip(variables, table.values.T, strict=True)), []
    for j, column in enumerate(table.columns[:100]):
        labels = whole[j] if j in whole else column.peek()
        known = rows < len(labels)
        if j in time + track or not known.any() or (labels.dtype.kind == "f" and any(labels % 1)):
            continue
        labels, first = labels[rows[known]], times[known]
        distinct = (~order.repeats(labels)).sum()
        # Tracks that take turns repeat many times. Those that follow each other go back in time.
        is_needed = times[i] < times[i - 1] or 10 * order.repeats(first).sum() >= len(first)
        varies = distinct > 1 or not known[i]
        if is_needed and varies and 2 * distinct <= len(labels):
            found += [j] * (not order.repeats(first, labels).any())
    return [*table.names(found)] if found else []


def _shown(time: np.generic) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto")).removeprefix("1970-01-01T")
    return f"{time:.15g}"
