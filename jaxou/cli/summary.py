"""The summary that the command line prints of a result, read a block at a time."""

import collections
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import xarray

from jaxou.base.status import Status, count_statuses, failures, format_counts
from jaxou.files.results import blocks
from jaxou.sweeping.run import failed_draws


def shape_line(model: str, sizes: Mapping[str, int] | Mapping[Hashable, int]) -> str:
    shape = " × ".join(f"{length} {dim}" for dim, length in sizes.items())
    count = int(np.prod([*sizes.values()], dtype=object))
    return f"{model}: {count:,} point{'s' * (count > 1)}" + (f" ({shape})" if shape else "")


def summary(dataset: xarray.Dataset) -> Iterator[str]:
    """The number of points, the failures by cause, and each variable's extremes."""
    names = sorted(
        (str(name) for name, data in dataset.data_vars.items() if data.dtype.kind in "fc"),
        key=lambda name: name.startswith("d_"),
    )
    counts: collections.Counter[Status] = collections.Counter()
    extremes: dict[tuple[str, str], tuple[float, str]] = {}
    for block in blocks(dataset):
        part = dataset.isel(block).load()
        counts.update(count_statuses(part["status"]))
        for name in names:
            data = part[name]
            values = abs(data.values) if data.dtype.kind == "c" else data.values
            if np.isnan(values).all():
                continue
            for word, sign in [("min", 1), ("max", -1)]:
                index = np.unravel_index(np.nanargmin(sign * values), values.shape)
                best = extremes.get((name, word))
                if best is None or sign * values[index] < sign * best[0]:
                    places = zip(data.dims, index, strict=True)
                    at = (_at(str(dim), data[dim].values[i]) for dim, i in places)
                    extremes[name, word] = values[index], ", ".join(at)

    yield shape_line(dataset.attrs["model"], dict(dataset["status"].sizes))
    yield f"failed: {format_counts(failures(counts)) or 'none'}"
    if "average" in dataset.attrs:
        yield f"each is a mean of {dataset.attrs['draws']:,} draws, over {dataset.attrs['average']}"
        if warning := failed_draws(dataset):
            yield f"warning: {warning}"
    for name in names:
        yield f"|{name}|" if dataset[name].dtype.kind == "c" else name
        if (name, "min") not in extremes:
            yield "  no values"
            continue
        for word in ("min", "max"):
            value, where = extremes[name, word]
            yield f"  {word} {value:<13.6g}" + (f" at {where}" if where else "")


def _at(name: str, value: str | float) -> str:
    return value if isinstance(value, str) else f"{name}={value:.10g}"
