"""What `jaxou.optimize` returns."""

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxou.base.status import Status, count_statuses, failures, format_counts
from jaxou.extremal.parameters import figure
from jaxou.extremal.request import Goal, spoken
from jaxou.process.core import OUProcess
from jaxou.sweeping.plan import labels

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """The best parameters found, with the evidence for them.

    For one problem the fields are numbers. For a front they are arrays with its axes in front.
    """

    parameters: dict[str, Any]
    value: Any
    """The objective. It is NaN where the constraints cannot be met."""
    process: OUProcess
    """The model at these parameters, which for a front is a batch."""
    constraints: dict[Any, Any]
    """The value that each constrained quantity has, under the key that was given for it."""
    multipliers: dict[Any, Any]
    """The derivative of `value` by each constraint's limit: 0 if that is not reached, and NaN where
    the search has not converged."""
    status: Any
    """OK, INFEASIBLE, NOT_ATTAINED, UNSTABLE at the edge of stability, or NOT_CONVERGED."""
    message: Any
    residual: Any
    """The largest slope of the objective along the constraints, relative to its scale."""
    objective: str
    """The name of the observable or the function, or "objective" if it has none."""
    goal: Goal
    _names: list[str]
    _limits: tuple[np.ndarray, np.ndarray]
    _model: str

    @property
    def converged(self) -> Any:
        """Whether the conditions for an optimum hold."""
        return self.status == Status.OK

    def __repr__(self) -> str:
        shape, rows = np.shape(self.status), [(spoken(self.objective), _brief(self.value))]
        for name, key in zip(self._names, self.constraints, strict=True):
            level, multiplier = _brief(self.constraints[key]), _brief(self.multipliers[key])
            rows += [(spoken(name), level), ("  multiplier", multiplier)]
        for name, x in self.parameters.items():
            is_large = np.size(x) > 16 * math.prod(shape) or (shape and np.ndim(x) > len(shape))
            rows.append((name, f"an array of shape {np.shape(x)}" if is_large else _brief(x)))
        title, verdict = self.message, f"{self.converged} (residual {np.max(self.residual):.1e})"
        if shape:
            title = f"a front of {' × '.join(map(str, shape))} {self.goal}ima"
            verdict = "all" if self.converged.all() else self._failures().replace("\n", "\n    ")
        width = max(len(name) for name, _ in [*rows, ("converged", "")]) + 2
        lines = (f"  {name:<{width}}{text}" for name, text in [*rows, ("converged", verdict)])
        return "\n".join([f"Optimum: {title}", *lines])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _failures(self) -> str:
        """Why the search has not converged, with one example of each cause in a front."""
        if not np.ndim(self.status):
            return self.message
        failed = failures(count_statuses(self.status))
        lines = [
            f"{sum(failed.values())} of {self.status.size} points have not converged: "
            + format_counts(failed)
        ]
        for code in failed:
            index = np.argwhere(self.status == code)[0].tolist()
            lines.append(f"at {index}, {self.message[*index]}")
        return "\n".join(lines)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the front: the objective against the limit. For one problem, draw the parameters."""
        return figure.optimum(self.to_dataset(), ax=ax)

    def to_dataset(self) -> "xarray.Dataset":
        """The result as a labelled Dataset. Save it with `.to_netcdf(path)`."""
        import xarray

        dims, coordinates = self._axes()
        variables: dict[str, Any] = {
            "status": (dims, np.int8(self.status), labels.status_attributes()),
            "converged": (dims, self.converged),
            "message": (dims, np.array(self.message, object)),
            "residual": (dims, self.residual),
            self.objective: (dims, self.value),
        }
        for name, key in zip(self._names, self.constraints, strict=True):
            variables.setdefault(name, (dims, self.constraints[key]))
            variables[f"{name}_multiplier"] = (dims, self.multipliers[key])
        stored = []
        for name, x in self.parameters.items():
            stored.append(f"parameter_{name}" if name in variables | coordinates else name)
            own = [f"{name}_axis_{axis}" for axis in range(np.ndim(x) - len(dims))]
            variables[stored[-1]] = ([*dims, *own], x)
        made = {"model": self._model, "goal": self.goal, "objective": self.objective}
        made["parameters"] = " ".join(stored)
        return xarray.Dataset(variables, coordinates, labels.provenance("float64") | made)

    def _axes(self) -> tuple[list[str], dict[str, Any]]:
        """The front's dimensions, each named after a limit that runs along it, and all limits."""
        shape, limits = np.shape(self.status), dict[str, np.ndarray]()
        for name, low, high in zip(self._names, *(x.T for x in self._limits), strict=True):
            sides = {k: x for k, x in [("lower", low), ("upper", high)] if np.isfinite(x).any()}
            is_one = len(sides) == 1 or (low == high).all()
            limits |= {
                f"{name}_{'limit' if is_one else k}": x.reshape(shape) for k, x in sides.items()
            }
        varying = {
            name: [axis for axis in range(x.ndim) if (x != x.take([0], axis)).any()]
            for name, x in limits.items()
        }
        dims = [
            next((name for name, axes in varying.items() if axes == [axis]), f"point_{axis}")
            for axis in range(len(shape))
        ]
        coordinates = {}
        for name, axes in varying.items():
            index = tuple(slice(None) if axis in axes else 0 for axis in range(len(shape)))
            coordinates[name] = ([dims[axis] for axis in axes], limits[name][index])
        return dims, coordinates


def _brief(x: Any) -> str:
    """A number with ten digits, or the ends of an array on one line."""
    digits = "{:.6g}" if np.ndim(x) else "{:.10g}"
    text = np.array2string(
        np.asarray(x), threshold=16, edgeitems=3, formatter={"all": digits.format}
    )
    return " ".join(text.split())
