"""Temperature profiles, and the searches that found them."""

import jax
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxou.base import drawing
from jaxou.base.arguments import as_numeric
from jaxou.base.types import ArrayLike
from jaxou.extremal.temperatures.result import ExtremalProfile
from jaxou.models.baths import Thermal
from jaxou.plot import style
from jaxou.process.core import OUProcess


def profile(
    source: ExtremalProfile | xarray.Dataset | Thermal | ArrayLike,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw temperatures as a line, and the gradient of Φ or of the objective as bars.

    `source` is an `ExtremalProfile`, its Dataset, or one network or `BathSystem`. Plain
    temperatures give the line alone. Sites that a constraint holds are marked with squares.
    """
    gradient: np.ndarray | None = None
    held: np.ndarray | None = None
    name = "entropy_production"
    if isinstance(source, ExtremalProfile | xarray.Dataset):
        source = _one_search(source)
        name = style.objective(source)
        T, gradient = source["T"].values, source[f"d_{name}_d_T"].values
        held = (source["pinned"] | source["at_lower"] | source["at_upper"]).values
    elif isinstance(source, Thermal):
        T = np.asarray(source.T)
        if not source.batch_shape and np.isfinite(source.entropy_production()):  # or raises
            gradient = np.asarray(jax.grad(type(source).entropy_production)(source).T)
    elif isinstance(source, OUProcess):
        raise TypeError(f"a {type(source).__name__} has no temperatures; pass a network")
    else:
        T = np.asarray(as_numeric("T", source, real=True), float)
    if T.ndim != 1:
        raise ValueError(f"a plot shows one profile, not temperatures of shape {T.shape}")
    return drawing.temperatures(T, gradient, held, name, label=label, ax=ax)


def history(result: ExtremalProfile | xarray.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw Φ, or the objective, after each step of the search that won."""
    dataset = _one_search(result)
    values = dataset["history"].values
    ax = drawing.axes_or_new(ax)
    marker = "o" if len(values) <= 60 else None
    ax.plot(values, marker=marker, ms=4, color=drawing.next_colour(ax), gid="data")
    if values.min() > 0 and values.max() > 20 * values.min():
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel=style.label(style.objective(dataset)))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax


def _one_search(result: ExtremalProfile | xarray.Dataset) -> xarray.Dataset:
    dataset = result.to_dataset() if isinstance(result, ExtremalProfile) else result
    if not isinstance(dataset, xarray.Dataset) or "history" not in dataset:
        raise TypeError(
            "this plot needs the result of extremal_profile, or its Dataset; draw a sweep or a "
            "family of problems with plot.sweep"
        )
    return dataset
