"""Tell which dimensions of an array number the runs, and name the cells of the others."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence

from jaxou.recordings.columns import is_run_name

_UNNAMED = re.compile(r"|(phony_)?dim_?\d+")
_RUNS = re.compile(r"number|epoch|chain|ens|rep|repetition|sim|simulation|shot|sweep|batch")
_COUNTING = re.compile(r"^(n|i|num|ens|ensemble)_|_(index|idx|number|num|no|id)$")


def is_run_dimension(name: object) -> bool:
    word = _COUNTING.sub("", str(name).lower())
    return any(is_run_name(x) or _RUNS.fullmatch(x) for x in (word, word.removesuffix("s")))


def time_by_order(names: Sequence[object]) -> int | None:
    """Find the axis of time as in a bare array, if no name tells it, or None if that is a guess."""
    is_run = is_run_dimension if names[2:] else is_run_name  # in a table, `epoch` counts samples
    rest = [i for i, name in enumerate(names) if not is_run(name)] or [*range(len(names))]
    if len(rest) < 3:
        return next(iter(rest), None)
    return rest[1] if len(rest) == 3 and _UNNAMED.fullmatch(str(names[rest[0]])) else None


def run_axes(names: Sequence[object], time: int) -> list[int]:
    """Find the axes that number independent runs. All others but time hold variables.

    They are those named like runs, or else an unnamed one before time. That one holds the
    variables if no other does, as in an array of shape (N, samples).
    """
    others = [i for i in range(len(names)) if i != time]
    if named := [i for i in others if is_run_dimension(names[i])]:
        return named
    unnamed = [i for i in range(time) if _UNNAMED.fullmatch(str(names[i]))]
    return unnamed[:1] if len(others) > 1 else []


def doubts(names: Sequence[object], time: int) -> list[str]:
    """Warn if the dimensions are ordered as (runs, samples, N), but none is taken for runs."""
    if run_axes(names, time) or not 0 < time < len(names) - 1:
        return []
    return [
        f"the dimension {names[0]} is taken to hold variables. If it holds independent runs, "
        "rename it 'run'; if not, put time first"
    ]


def run_label(keys: Sequence[Hashable]) -> Hashable:
    """Label a run by its value in each column or dimension that tells runs apart."""
    keys = [int(x) if isinstance(x, float) and x.is_integer() else x for x in keys]
    return ", ".join(map(str, keys)) if keys[1:] else keys[0]


def cell_names(labels: Mapping[str, Sequence[object]]) -> list[str]:
    """Name each cell of a grid, in C order, by its label along each axis, as `lat=5 lon=20`."""

    def shown(label: object) -> str:
        is_long = re.fullmatch(r"-?\d+\.\d{6,}", str(label))  # as float32 is, once it is widened
        return f"{float(str(label)):.7g}" if is_long else str(label).removesuffix(".0")

    parts = [[f"{name}={shown(x)}" for x in along] for name, along in labels.items()]
    return [" ".join(cell) for cell in itertools.product(*parts)]
