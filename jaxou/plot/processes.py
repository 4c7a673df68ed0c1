"""Pictures of one process."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from jaxou.base import drawing
from jaxou.base.types import ArrayLike
from jaxou.models.baths import Thermal
from jaxou.plot.style import plain
from jaxou.process.core import OUProcess
from jaxou.process.observables.declaration import OBSERVABLES


def fdr_spectrum(process: OUProcess, *, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of X on their circle, and their centre of mass X_typ."""
    values = np.asarray(one_process(process).fdr_spectrum())
    ax = drawing.axes_or_new(ax)
    ax.add_patch(Circle((0.5, 0), 0.5, fill=False, color=drawing.MISSING))
    ax.plot(values.real, values.imag, "o", color=drawing.COLOURS[1], label=r"$\tilde X_k$")
    typical = float(process.typical_fdr())
    ax.plot(typical, 0, "s", color=drawing.COLOURS[0], label=r"$X_\mathrm{typ}$")
    ax.set(xlabel=r"Re $\tilde X$", ylabel=r"Im $\tilde X$", aspect="equal")
    ax.legend(loc="upper left", fontsize="small")
    return ax


def spectrum(process: OUProcess, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of B. The process is stable if all lie to the right of the line."""
    values = np.asarray(one_process(process).spectrum())
    ax = drawing.axes_or_new(ax)
    ax.axvline(0, color=drawing.MISSING, linewidth=1)
    ax.plot(
        values.real, values.imag, "o", ms=4, color=drawing.next_colour(ax), label=label, gid="data"
    )
    ax.set(xlabel=r"Re $\tilde B_k$", ylabel=r"Im $\tilde B_k$")
    return ax


def spin_strengths(process: OUProcess, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw S_nn = ⟨x_n²⟩ against n = 1 … N."""
    return _along(
        1, np.asarray(one_process(process).spin_strengths()), "$n$", "$S_{nn}$", label, ax
    )


def heat_currents(
    process: Thermal,
    *,
    grid: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the heat that flows into each bath, from b = 0 on. Baths below the line are sources.

    With `grid` it is a map instead, on which sources are blue and sinks red. `grid` is the shape
    (rows, columns) that the baths fill in C order, or a boolean array that is true where there is a
    bath. Places with no bath are grey.
    """
    OBSERVABLES["heat_currents"].as_called(type(one_process(process)))  # which refuses other models
    places = None if grid is None else _places(np.asarray(grid), process.T.shape[-1])
    values = np.asarray(process.heat_currents())
    if places is not None:
        return _heat_map(values, places, label, ax)
    ax = _along(0, values, "bath $b$", "$q_b$, heat into the bath", label, ax)
    ax.axhline(0, color=drawing.MISSING, linewidth=1, zorder=0)
    return ax


def _places(grid: np.ndarray, baths: int) -> np.ndarray:
    """A mask of the places on a grid that have a bath."""
    is_shape = grid.shape == (2,) and grid.dtype.kind in "iu" and (grid > 0).all()
    if not is_shape and (grid.ndim != 2 or grid.dtype != bool):
        raise ValueError(
            "grid must be a shape (rows, columns), or a boolean array with two axes that marks "
            f"the baths, not {grid.tolist()!r:.60}"
        )
    if (count := grid.prod() if is_shape else grid.sum()) != baths:
        raise ValueError(
            f"grid has {count:,} places for baths, and the process has {baths:,} baths"
        )
    return np.ones(grid, bool) if is_shape else grid


def _heat_map(heat: np.ndarray, places: np.ndarray, label: str | None, ax: Axes | None) -> Axes:
    ax, image = drawing.axes_or_new(ax), np.full(places.shape, np.nan)
    image[places], reach = heat, float(abs(heat).max()) or 1
    colours = colormaps["RdBu_r"].with_extremes(bad=drawing.MISSING)
    drawn = ax.imshow(image, colours, vmin=-reach, vmax=reach)
    ax.figure.colorbar(drawn, ax=ax, label=plain(label) if label else "heat into the bath")
    ax.set(xlabel="column", ylabel="row")
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return ax


def _along(
    first: int, values: np.ndarray, x: str, y: str, label: str | None, ax: Axes | None
) -> Axes:
    ax = drawing.axes_or_new(ax)
    marker, colour = "o" if len(values) <= 40 else None, drawing.next_colour(ax)
    sites = first + np.arange(len(values))
    ax.plot(sites, values, marker=marker, ms=4, color=colour, label=label, gid="data")
    ax.set(xlabel=x, ylabel=y)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax


def current(
    process: OUProcess, variables: tuple[int, int] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Draw the probability current as arrows over the density, in the plane of two variables.

    Any other variables are integrated out. Indices count from 0, and the axes' labels from 1.
    """
    if len(variables) != 2 or len({i for i in variables if 0 <= i < one_process(process).N}) != 2:
        raise ValueError(f"variables must be two different indices below N, not {variables}")
    plane = np.ix_(variables, variables)
    S, Q = np.asarray(process.covariance())[plane], np.asarray(process.irreversibility())[plane]
    if not np.linalg.det(S) > 1e-12 * S[0, 0] * S[1, 1]:
        raise ValueError("these two variables have no density, since their covariance is singular")
    x = np.stack(np.meshgrid(*np.sqrt(np.diag(S))[:, None] * np.linspace(-3, 3, 121)), axis=-1)
    pull = x @ np.linalg.inv(S)
    density = np.exp(-(pull * x).sum(axis=-1) / 2) / (2 * np.pi * np.sqrt(np.linalg.det(S)))
    ax = drawing.axes_or_new(ax)
    filled = ax.contourf(x[..., 0], x[..., 1], density, 12, cmap="Blues")
    ax.figure.colorbar(filled, ax=ax, label="$P$")
    # Arrows of round-off would show a current where there is none.
    if abs(Q[0, 1]) > 1e-12 * float(abs(process.B).max()) * np.sqrt(S[0, 0] * S[1, 1]):
        at, flow = x[4::7, 4::7], (-pull @ Q.T * density[..., None])[4::7, 4::7]
        flow = flow / abs(flow / np.sqrt(np.diag(S))).max() * 0.45
        ax.quiver(
            *at.T,
            *flow.T,
            color=drawing.COLOURS[1],
            width=0.005,
            angles="xy",
            scale_units="xy",
            scale=1,
            pivot="middle",
            minlength=0,
        )
    ax.set(xlabel=f"$x_{{{variables[0] + 1}}}$", ylabel=f"$x_{{{variables[1] + 1}}}$")
    return ax


def one_process(process: OUProcess) -> OUProcess:
    """Refuse anything but a single process."""
    if not isinstance(process, OUProcess):
        raise TypeError(
            f"process must be a process, such as SpinChain(8, 0.4, 1), not {process!r:.40}"
        )
    if process.batch_shape:
        raise ValueError(f"a plot shows one process, not a batch of shape {process.batch_shape}")
    return process
