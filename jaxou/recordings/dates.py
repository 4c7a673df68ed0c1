"""Read dates and times of day from text. pandas is loaded only when a column is read."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxou.recordings import calendar, clock
from jaxou.recordings.cells import CellKind

_CLOCK = (
    r"(?:(?P<days>-?\d+) days?,? \+?|(?P<minus>^-))?"
    r"(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,](?P<part>\d+))?"
    r"\s*(?P<half>[AaPp])?(?:\.?[Mm]\.?)?\s*(?:Z|UTC|GMT)?(?:(?P<zh>[-+]\d\d):?(?P<zm>\d\d)?)?"
)
_STAMP = re.compile(rf"(?P<date>.*?)(?:(?:^|[T_]|,?\s+){_CLOCK})?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d")
_PLAIN = ["%Y %m %d", "%Y %m", "%m %Y", "%Y %b %d", "%Y %b", "%b %Y", "%b %y"]
_PLAIN += ["%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y"]
_ORDERS = [["%d %m %Y", "%d %m %y"], ["%m %d %Y", "%m %d %y"]]
_EPOCH = np.datetime64(0, "us")


def kind_of(cell: str) -> CellKind:
    """Tell whether a cell that is not a number is a date, a time of day or other text."""
    match = _STAMP.fullmatch(cell) if len(cell) < 60 and re.search(r"\d", cell) else None
    if match and not match["date"]:
        return CellKind.CLOCK if match["h"] else CellKind.TEXT
    return CellKind.DATES if match and any(_days(match["date"])) else CellKind.TEXT


def parse(cells: Any) -> np.ndarray:
    """Read each date with the day first and with the month first, as (cells, 2) with NaT.

    A time of day with no date falls on the first day of 1970.
    """
    import pandas

    if _ISO.match(next(iter(cells.dropna()), "")):
        stamps = pandas.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        if stamps.count() == cells.count():
            exact = stamps.dt.tz_convert(None).to_numpy()
            return np.repeat(exact[:, None], 2, axis=1)
    parts = cells.fillna("-").str.strip().str.extract(f"^{_STAMP.pattern}$")
    codes, written = pandas.factorize(parts["date"].fillna("-"))
    days = np.array([_days(x) if x else [_EPOCH] * 2 for x in written], "M8[us]").reshape(-1, 2)
    h, m, s, zh, zm, whole = (parts[x].astype(float) for x in ("h", "m", "s", "zh", "zm", "days"))
    h = h.where(parts["half"].isna(), h % 12 + 12 * parts["half"].isin(["p", "P"]))
    seconds = 3600 * h + 60 * m + s.fillna(0)
    seconds = seconds.where(s.notna() | parts["part"].isna(), 60 * h + m)  # 12:30.5 has no hours
    seconds += ("0." + parts["part"].fillna("0")).astype(float)
    seconds = seconds.where(parts["minus"].isna(), -seconds).fillna(0)
    shift = 86400 * whole.fillna(0) - (3600 * zh + np.copysign(60 * zm.fillna(0), zh)).fillna(0)
    offsets = clock.as_durations(seconds.to_numpy()) + shift.to_numpy().astype("m8[s]")
    return days[codes] + offsets[:, None]


def _days(written: str) -> list[datetime.datetime | None]:
    words = re.split(r"[\s,./-]+", _WEEKDAY.sub("", written).strip(" ,."))
    plain = " ".join(word[:3] if word.isalpha() else word for word in words)
    if quarter := re.fullmatch(r"(\d{4}) ?Q([1-4])", plain):
        plain = f"{quarter[1]} {3 * int(quarter[2]) - 2}"
    return [_first_that_fits(plain, _PLAIN + order) for order in _ORDERS]


def _first_that_fits(plain: str, formats: list[str]) -> datetime.datetime | None:
    for form in formats:
        if form.count(" ") == plain.count(" "):
            with contextlib.suppress(ValueError):
                return datetime.datetime.strptime(plain, form)
    return None


def joined(parts: Sequence[np.ndarray], names: Sequence[str]) -> np.ndarray:
    """Make times from one column, from a date and an hour, or from a year, a month and so on."""
    stamps = [x if x.ndim == 1 else _in_one_order(x) for x in parts if x.dtype.kind == "M"]
    numbers = {x: part for x, part in zip(names, parts, strict=True) if part.dtype.kind != "M"}
    if not stamps and len(parts) == 1:
        return _from_digits(parts[0])
    has_date = parts[0].dtype.kind == "M"
    if has_date and numbers and (stamps[0] > stamps[0].astype("M8[D]")).any():
        return stamps[0]  # it has its hours already
    fields = calendar.fields_in([*numbers], has_date)
    if len(fields) < len(numbers):
        fields = {name: k for k, name in enumerate(calendar.FIELDS[3 * has_date :][: len(numbers)])}
    columns = [*numbers.values()]
    found = calendar.dates_from({x: columns[k] for x, k in fields.items()}) if numbers else _EPOCH
    if found is not None and len(fields) == len(numbers):
        return np.asarray(sum((x - _EPOCH for x in stamps), found))
    raise ValueError(
        f"the columns {', '.join(names)} are neither a date and a time of day, nor a year, a "
        "month, a day and so on"
    )


def _from_digits(numbers: np.ndarray) -> np.ndarray:
    """Read numbers from 202401 to 20240131235959 as dates, unless one is not a valid date."""
    for n in range(1, len(calendar.FIELDS)):
        if n == 3 and len(numbers) < 32:  # a few Unix times could pass for dates with hours
            continue
        if 1700 * 100**n < float(numbers.min()) <= float(numbers.max()) < 2200 * 100**n:
            pairs = [numbers // 100**k % 100 for k in reversed(range(n))]
            fields = dict(zip(calendar.FIELDS, [numbers // 100**n, *pairs], strict=False))
            if not (numbers % 1).any() and (found := calendar.dates_from(fields)) is not None:
                return found
    return numbers


def _in_one_order(readings: np.ndarray) -> np.ndarray:
    """Take the order of day and month that reads every date, or else gives even steps."""
    written = ~np.isnat(readings).all(axis=1)
    whole = [x for x in readings.T if not np.isnat(x[written]).any()]
    if not whole:
        raise ValueError("some of its dates have the day first, and others the month")
    if len(whole) == 2 and np.diff((whole[0] - whole[1])[written]).any():  # the steps differ
        whole = [x for x in whole if _is_even(np.unique(x[written]))]
        if len(whole) != 1:
            raise ValueError(
                "its dates could have the day or the month first; write them as 2024-01-31"
            )
    return whole[0].copy()


def _is_even(stamps: np.ndarray) -> bool:
    counts = len(stamps) > 1 and clock.as_clock([clock.as_times(stamps, None, "dates")]).counts
    return bool(counts and counts[0].max() < 10)
