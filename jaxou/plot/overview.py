"""The figures that the command line saves."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxou.base.status import SolveError
from jaxou.extremal.parameters.figure import optimum
from jaxou.plot import processes, profiles, style, sweeps
from jaxou.process.core import OUProcess


def overview(
    result: xarray.Dataset,
    variable: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, float | str] | None = None,
) -> Figure:
    """A panel for each variable of a sweep, or the profile and the history of one search."""
    title = result.attrs.get("model", "")
    if "goal" in result.attrs:
        title += f", {result.attrs['goal']}imum"
    if "parameters" in result.attrs and variable is None:
        return _figure(title, [partial(optimum, result)])
    if "history" in result and variable is None:
        name = style.objective(result)
        title += f": {style.label(name)} = {result[name].item():.8g}"
        title += "" if result["converged"] else " (not converged)"
        return _figure(title, [partial(f, result) for f in (profiles.profile, profiles.history)])
    names = [name for name in sweeps.variables(result) if name != "residual"]
    names = [name for name in names if name != x] or names
    chosen = {x, y, *(at or {})} & {*result.dims}
    names = [variable] if variable else [n for n in names if chosen <= {*result[n].dims}] or names
    return _figure(title, [partial(sweeps.sweep, result, name, x, y, at) for name in names])


def process_overview(process: OUProcess, labels: Sequence[str] | None) -> Figure:
    """The spectra and the variances of one process, or Φ and the gap along a stack."""
    if process.batch_shape:
        names = ["entropy_production", "spectral_gap"]
        solutions = [getattr(process, name)(full_output=True) for name in names]
        data = {k: ("item", np.ravel(x.value)) for k, x in zip(names, solutions, strict=True)}
        status = np.ravel(solutions[0].status)
        return overview(
            xarray.Dataset(data | {"status": ("item", status)}, {"item": range(len(status))})
        )

    def strengths(ax: Axes) -> None:
        processes.spin_strengths(process, ax=ax)
        if labels and len(labels) <= 30:
            angle = 90 if len(labels) * max(map(len, labels)) > 40 else 0
            ax.set_xticks(range(1, len(labels) + 1), map(style.plain, labels), rotation=angle)

    spectra = [partial(f, process) for f in (processes.spectrum, processes.fdr_spectrum)]
    return _figure("", [*spectra, strengths])


def _figure(title: str, panels: Sequence[Callable[..., object]]) -> Figure:
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(4.8 * columns, 6.4), 4.2 * rows), layout="constrained")
    figure.suptitle(title)
    for position, draw in enumerate(panels, start=1):
        ax = figure.add_subplot(rows, columns, position)
        try:
            draw(ax=ax)
        except SolveError as error:
            ax.set_axis_off()
            ax.text(0.5, 0.5, textwrap.fill(str(error), 45), ha="center", va="center")
    return figure
