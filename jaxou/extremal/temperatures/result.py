"""What the search for an extremal profile returns."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypedDict

import numpy as np

from jaxou.base import drawing
from jaxou.base.status import Status
from jaxou.extremal.request import PHI, Goal
from jaxou.sweeping.plan import labels

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


class Active(TypedDict):
    """The constraints that hold a profile."""

    pinned: list[int]
    lower: list[int]
    upper: list[int]
    mean: float | None
    std: float | None


class _Triple(NamedTuple):
    T: np.ndarray
    entropy_production: float
    starts: int


class LocalOptimum(_Triple):
    """A local optimum, and how many starts led to it or to its mirror image."""

    value: float
    """The objective at T. It is not a field of the tuple, which unpacks to three values."""

    def __new__(
        cls, T: np.ndarray, entropy_production: float, starts: int, value: float | None = None
    ) -> Self:
        self = super().__new__(cls, T, entropy_production, starts)
        self.value = entropy_production if value is None else value
        return self

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), "value": self.value, **changes})

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, value={self.value!r})"


@dataclass(frozen=True, repr=False, eq=False)
class ExtremalProfile:
    """The best profile found, with the evidence for it."""

    T: np.ndarray
    entropy_production: float
    """Φ at T, whatever the objective."""
    objective: str
    """The name of the observable, or "objective" for a function."""
    value: float
    """The objective at T."""
    goal: Goal
    status: Status
    """OK, NOT_ATTAINED or NOT_CONVERGED."""
    is_global: bool
    """Whether it is proved that no feasible profile is better."""
    message: str
    residual: float
    """The largest relative change of the objective along the constraints, for a unit step."""
    gradient: np.ndarray
    """The gradient of the objective with respect to T."""
    active: Active
    """The sites that are "pinned" or at their "lower" or "upper" bound; the "mean" and "std"."""
    history: np.ndarray
    """The objective after each step of the start that won."""
    optima: tuple[LocalOptimum, ...]
    """The distinct local optima, best first."""

    @property
    def converged(self) -> bool:
        """Whether T is an optimum."""
        return self.status == Status.OK

    def __repr__(self) -> str:
        T = np.array2string(self.T, threshold=16, edgeitems=4, formatter={"all": "{:.6g}".format})
        active = [
            f"{name} at {len(value)} sites"
            if isinstance(value, list) and len(value) > 8
            else f"{name} {value}"
            for name, value in self.active.items()
            if value
        ]
        steps = len(self.history) - 1
        rows = {} if self.objective == PHI else {"objective": f"{self.value:.10g}"}
        if self.objective not in (PHI, "objective"):
            rows["objective"] += f" ({self.objective})"
        rows |= {
            "Φ": f"{self.entropy_production:.10g}",
            "T": " ".join(T.split()),
            "converged": f"{self.converged} (residual {self.residual:.1e}, {steps} steps)",
            "active": ", ".join(active) or "no constraint",
            "optima": f"{len(self.optima)} distinct",
        }
        return "\n".join(
            [f"ExtremalProfile: {self.message}", *(f"  {k:<10}{v}" for k, v in rows.items())]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the profile with its gradient."""
        held = self.active["pinned"] + self.active["lower"] + self.active["upper"]
        mask = np.isin(range(len(self.T)), held)
        return drawing.temperatures(self.T, self.gradient, mask, self.objective, ax=ax)

    def to_dataset(self) -> "xarray.Dataset":
        """The result as a labelled Dataset. Save it with `.to_netcdf(path)`."""
        import xarray

        sites = np.arange(len(self.T))
        others = np.array([optimum.T for optimum in self.optima]).reshape(-1, len(sites))
        variables = {
            "T": ("site", self.T),
            "entropy_production": self.entropy_production,
            self.objective: self.value,
            f"d_{self.objective}_d_T": ("site", self.gradient),
            "status": ((), np.int8(self.status), labels.status_attributes()),
            "converged": self.converged,
            "is_global": self.is_global,
            "residual": self.residual,
            "pinned": ("site", np.isin(sites, self.active["pinned"])),
            "at_lower": ("site", np.isin(sites, self.active["lower"])),
            "at_upper": ("site", np.isin(sites, self.active["upper"])),
            "history": ("step", self.history),
            "optima_T": (("optimum", "site"), others),
            "optima_entropy_production": ("optimum", [o.entropy_production for o in self.optima]),
            f"optima_{self.objective}": ("optimum", [o.value for o in self.optima]),
            "optima_starts": ("optimum", np.array([o.starts for o in self.optima], int)),
        }
        moments = {k: x for k, x in self.active.items() if k in ("mean", "std") and x is not None}
        attributes = labels.provenance("float64") | {"goal": self.goal, "message": self.message}
        attributes["objective"] = self.objective
        return xarray.Dataset(variables, {"site": sites} | moments, attributes)
