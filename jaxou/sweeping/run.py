"""`jaxou.sweep`."""

import math
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxou import runtime
from jaxou.linalg.dispatch import MethodName
from jaxou.linalg.status import warn_of_failures
from jaxou.sweeping import labels
from jaxou.sweeping.builders import Model
from jaxou.sweeping.plan import Plan

if TYPE_CHECKING:
    import xarray

_CPU_BUDGET = 128 * 10**6


def sweep(
    model: Model,
    grid: Mapping[str, Any],
    *,
    observables: str | Sequence[str] = ("entropy_production",),
    gradients: str | Sequence[str] = (),
    method: MethodName = "auto",
    memory: int | str | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Compute observables and their exact gradients on a product of parameter values.

    Args:
        model: a model class such as `SpinChain`, or any function of named parameters that returns
            one process. Only a parameter named N may change its size.
        grid: each parameter's values. A sequence becomes a dimension, and a number stays fixed.
            T may be a 2-D array (profile, site), a family from `jaxou.profiles` or a list of them.
            Arguments of the observables, such as the time t, go here too.
        observables: names of methods of the process.
        gradients: the parameters to differentiate every observable by.
        method: as for the observables.
        memory: the working memory for one chunk of points, in bytes or as in "500 MB".
        progress: whether to show a bar. By default, on a terminal and in a notebook.

    Returns:
        A Dataset with the observables, `d_<observable>_d_<parameter>` for each gradient, and
        `status`. Points that fail are NaN, and one `SolveWarning` counts them by cause.
    """
    plan = Plan(model, grid, observables, gradients, method, parse_memory(memory))
    result = run(plan, progress)
    warn_of_failures(result["status"].values, "The variable `status` says which.", stacklevel=2)
    return result


def run(plan: Plan, progress: bool | None) -> "xarray.Dataset":
    """Compute every chunk, and gather the results in memory."""
    import xarray

    dimensions = labels.dimensions(plan)
    dtypes = plan.dtypes
    needed = sum(math.prod(dims.values()) * dtypes[k].itemsize for k, dims in dimensions.items())
    if needed > runtime.host_memory():
        raise ValueError(
            f"the result of {plan.size:,} points needs {runtime.format_bytes(needed)}, and this "
            f"machine has {runtime.format_bytes(runtime.host_memory())}. Sweep fewer points"
        )
    arrays = {
        name: np.full([*dims.values()], 0 if name == "status" else np.nan, dtypes[name])
        for name, dims in dimensions.items()
    }
    with _progress_bar(plan.size, progress) as bar:
        for chunk in plan.chunks():
            region, results = plan.region(chunk), plan.compute(chunk)
            for name, values in results.items():
                arrays[name][region + tuple(map(slice, values.shape[len(region) :]))] = values
            bar.update(results["status"].size)

    variables = {name: ([*dimensions[name]], values) for name, values in arrays.items()}
    result = xarray.Dataset(variables, labels.coordinates(plan), labels.attributes(plan))
    result["status"].attrs = labels.status_attributes()
    return result


def parse_memory(memory: int | str | None) -> int:
    """A budget in bytes."""
    if memory is None:
        return _CPU_BUDGET if runtime.on_cpu() else runtime.device_memory() // 4
    match = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d+)?) *(?:([kmgt])(i?))?b?", str(memory).strip().lower()
    )
    if not match or float(match[1]) == 0:
        raise ValueError(f"memory must be a size such as '500 MB' or '2 GiB', not {memory!r}")
    power = " kmgt".index(match[2] or " ")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def _progress_bar(total: int, wanted: bool | None) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm complains and then draws text
        from tqdm.auto import tqdm

    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit=" points", unit_scale=True, leave=False, disable=not wanted)
