"""Read what the lines above a recording declare: headings, the step and the mark of a gap."""

import re
from collections.abc import Sequence

from jaxou.files.text.cells import cells_of, comment_in
from jaxou.files.text.numbers import is_number, to_number
from jaxou.files.text.outline import UNIT
from jaxou.recordings import calendar
from jaxou.recordings.columns import is_time_name

_NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
_BETWEEN = r"[\s:=,;\"]"
_KEYWORD = re.compile(r"[!#%/\s]+(fields|columns|variables)\b\s*[:=]?\s*", re.IGNORECASE)
_LEGEND = re.compile(
    r"\W*(?:(?P<first>xaxis +label)|s(?P<series>\d+) +legend|col(?:umn)? ?(?P<column>\d+) ?[:=])"
    r"\s*\"?(?P<name>[^\"]+)\"?\s*",
    re.IGNORECASE,
)
# A simulation's `dt` or `time step` is left alone, since it need not write every step.
_STEP = re.compile(
    r"\W*(?:delta[ _]?[xt]|x[ _]?increment|(?:sampl(?:e|ing)|frame|scan)[ _]?"
    r"(?:interval|period|(?P<rate>rate|freq(?:uency)?)))\s*(?:[(\[](?P<unit>[^\W\d]+)[)\]])?"
    rf"{_BETWEEN}+(?P<value>{_NUMBER})(?:{_BETWEEN}+(?P=value))*"
    rf"{_BETWEEN}*(?P<after>[^\W\d]+(?:/s)?)?{_BETWEEN}*",
    re.IGNORECASE,
)
_HERTZ = {
    prefix + unit: 1e3**power
    for power, prefix in enumerate(["", "k", "M", "G"])
    for unit in ("Hz", "hz", "fps", "S/s", "Sa/s")
}
_MISSING = re.compile(
    r"\W*(?:missing|fill|no[ _]?data)(?:[ _]?(?:values?|data|flag|code))*(?: is| are)?"
    rf"{_BETWEEN}+({_NUMBER})\W*",
    re.IGNORECASE,
)
NINES = re.compile(r"-?9{2,}(\.9*0*)?|-9\.9+0*")
"""Archives mark a missing value with such a number."""


def headings(above: Sequence[str], width: int, delimiter: str) -> tuple[list[str], str]:
    """Find the headings of a table with no header, and the comment that lists them, if one does.

    That is one with a word such as FIELDS, or else the last. The last gives way to an earlier one
    if it holds units or does not fit the table. Headings may also be declared one in each line.
    """
    legends = {}
    for match in filter(None, map(_LEGEND.fullmatch, above)):
        j = 0 if match["first"] else int(match["series"] or int(match["column"]) - 2) + 1
        legends[j] = match["name"].strip()
    if legends and 0 <= min(legends) <= max(legends) < width:
        return [legends.get(j, "") for j in range(width)], ""

    comments = [line for line in above if comment_in(line) is not None]
    lists = [(_listed(line, width, delimiter), line) for line in reversed(comments)]
    lists.sort(key=lambda x: not (x[0] and keyword(x[1])))
    last = lists[0][0] if lists else []
    fields = calendar.fields_in(last).values()
    units = [bool(UNIT.fullmatch(x)) or "/" in x for j, x in enumerate(last) if j not in fields]
    is_units = len({*last}) < len(last) or 3 * sum(units) >= max(len(units), 1)
    if last and (not is_units or any(map(is_time_name, last))):
        return lists[0]
    for k, (names, line) in enumerate(lists[1:]):
        if any(map(is_time_name, names)) or (names and is_units and not k):
            return names, line
    return lists[0] if last else ([], "")


def keyword(line: str) -> str:
    """Return the start of a comment up to a word such as FIELDS, or nothing if it has none."""
    return match[0] if (match := _KEYWORD.match(line)) else ""


def step(above: Sequence[str], decimal: str) -> tuple[float, str | None] | None:
    """Find the sampling interval and its unit, if the settings declare one and agree on it."""
    found = {}
    for match in filter(None, map(_STEP.fullmatch, above)):
        value, unit = to_number(match["value"], decimal), match["unit"] or match["after"]
        if value and value > 0 and not match["rate"]:
            found[f"{value:.5g}"] = value, unit
        elif value and value > 0 and (unit or "Hz") in _HERTZ:
            value = 1 / (value * _HERTZ[unit or "Hz"])
            found[f"{value:.5g}"] = value, unit and "s"
    return next(iter(found.values())) if len(found) == 1 else None


def missing_values(lines: Sequence[str], decimal: str) -> list[float]:
    """Find the numbers that these lines declare to stand for a missing value."""
    found = (to_number(x[1], decimal) for x in map(_MISSING.fullmatch, lines) if x)
    return [x for x in found if x]


def _listed(line: str, width: int, delimiter: str) -> list[str]:
    """Split a comment into a heading for each column, or return none if it has not as many."""
    text = line[len(keyword(line)) :] if keyword(line) else (comment_in(line) or "").lstrip("#!")
    for mark in delimiter.strip(" ") + "\t;, ":
        names = cells_of(text.strip(" "), mark)
        if mark == " " and len(names) != width:  # a unit belongs to the name before it
            names = re.sub(r"\0(?=[(\[])", " ", "\0".join(names)).split("\0")
        if len(names) == width and not any(is_number(x) or "=" in x for x in names):
            return names
    return []
