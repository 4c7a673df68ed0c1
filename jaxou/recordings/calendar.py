"""Make dates from columns of years, months, days and so on, and from a column for each month."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

FIELDS = ("year", "month", "day", "hour", "minute", "second")
_HEADINGS = {
    "year": r"year|yr|yy|yyyy",
    "month": r"month|mon|mo|mm",
    "day": r"day|dy|dd",
    "day of year": r"doy|jday|yday|ddd|(day[ _]?of[ _]?year)|(julian[ _]?day)",
    "hour": r"hour|hr|hh",
    "minute": r"minute|min|mn|mi|mm",
    "second": r"second|sec|ss",
}
_SECONDS = {"day of year": 86400, "day": 86400, "hour": 3600, "minute": 60, "second": 1}
_RANGES = {"year": (0, 9999), "month": (1, 12), "day": (1, 31), "day of year": (1, 366)}
_RANGES |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_SEASONS = ["djfmamjjasondj"[i : i + 3] for i in range(12)]
_EPOCH = np.datetime64(0, "us")


def fields_in(names: Sequence[str], has_date: bool = False) -> dict[str, int]:
    """Find the positions of the headings that together give a time, from the year down.

    A field counts only after the one above it. So `mm` is a month after a year, a minute after an
    hour, and else perhaps the rainfall.
    """
    found: dict[str, int] = {}

    def take(field: str) -> bool:
        pattern = re.compile(rf"#?({_HEADINGS[field]})( ?[(\[].*)?", re.IGNORECASE)
        free = (j for j, x in enumerate(names) if pattern.fullmatch(x) and j not in found.values())
        if (j := next(free, None)) is not None:
            found[field] = j
        return j is not None

    has_year = not has_date and take("year")
    if not (has_year or has_date) and take("day"):
        return {}
    if not has_year or (take("month") and take("day")) or take("day of year"):
        _ = take("hour") and take("minute") and take("second")
    return found if len(found) + has_date > 1 else {}


def could_be(field: str, values: np.ndarray) -> bool:
    """Whether the numbers are in the range of the field. Only seconds may have a fraction."""
    (low, high), values = _RANGES[field], values[~np.isnan(values)]
    is_whole = field == "second" or not (values % 1).any()
    return is_whole and bool(((low <= values) & (values < high + 1)).all())


def dates_from(fields: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Join the fields to dates, or return None if one is not valid. A gap in any gives NaT."""
    if not all(could_be(name, values.astype(float)) for name, values in fields.items()):
        return None
    years = np.asarray(fields.get("year", 1970), float)
    if np.nanmax(years) < 100:  # the century starts after the largest jump between the years
        seen = np.unique(years[years < 100])
        first = seen[np.diff(seen, prepend=seen[-1] - 100).argmax()]
        years = (years - first) % 100 + first + (2000 if first < 50 else 1900)
    months = 12 * (years - 1970) + fields.get("month", 1) - 1
    start = np.datetime64(0, "M") + np.asarray(months).astype("m8[M]")
    seconds = sum(
        size * (fields[name].astype(float) - _RANGES[name][0])
        for name, size in _SECONDS.items()
        if name in fields
    )
    if "day" in fields:
        length = (start + np.timedelta64(1, "M")).astype("M8[D]") - start.astype("M8[D]")
        if (fields["day"] > length / np.timedelta64(1, "D")).any():
            return None
    return start.astype(_EPOCH.dtype) + np.rint(1e6 * np.asarray(seconds)).astype("m8[us]")


def months_in(headings: Sequence[str], year_heading: str, years: np.ndarray) -> list[int]:
    """Find the positions of the twelve months or four quarters, if each row is a year.

    Headings such as `Q1` or `1`, or none at all, count only beside years that follow each other.
    """
    if not could_be("year", years.astype(float)):
        return []
    choices = [_MONTHS, _SEASONS]
    is_headed = re.fullmatch(f"|{_HEADINGS['year']}", year_heading, re.IGNORECASE)
    if is_headed and 1000 < years[0] < 2200 and (np.diff(years) == 1).all():
        if [*headings] in ([""] * 12, [*map(str, range(1, 13))]):
            return [*range(12)]
        choices.append(["q1", "q2", "q3", "q4"])
    short = [name.lower()[:3] for name in headings]
    parts = next((x for x in choices if all(short.count(part) == 1 for part in x)), [])
    return [*map(short.index, parts)]
