"""What a fit returns."""

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxou.fitting.observation import variable_names
from jaxou.fitting.uncertainty.inference import Scatter
from jaxou.process.core import OUProcess
from jaxou.recordings.recording import Recording
from jaxou.sweeping.plan import labels

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The process that describes a recording best, and what the recording says about its Φ.

    Rates are per unit of the recording's time. Errors are standard errors.
    """

    process: OUProcess
    """The process of x − mean. Its own Φ is the uncorrected one, which is too large."""
    mean: np.ndarray
    """The mean of each column of the recording."""
    B_error: np.ndarray
    D_error: np.ndarray
    log_likelihood: float
    entropy_production: float
    """Φ, corrected for its bias. Near equilibrium it scatters around 0, so it can be negative.

    It is NaN if hidden variables leave it undetermined, and then `interval` is (0, ∞).
    """
    interval: tuple[float, float]
    """A confidence interval for Φ, at the `level` that was asked for."""
    p_value: float
    """How often a process at equilibrium would seem at least this far from it."""
    markov_p_value: float
    """How often the residuals of a correct model would show at least this much pattern."""
    parameters: Any
    """The fitted parameters of `model`, in the form of `start`, or None without a model."""
    parameter_errors: Any
    measurement_noise: np.ndarray | None
    """The standard deviation of the noise on each variable's readings, if it was fitted."""

    _recording: Recording
    _samples: int
    _level: float
    _uncorrected: float
    _scatter: Scatter
    _warnings: tuple[str, ...]
    """The text of each warning that the fit gave."""

    agreement_p_value: float | None = None
    """How often runs of one process would differ at least this much, or None for a single run."""
    _observed: np.ndarray | None = None
    """The matrix that takes the variables to the columns, unless they are the same."""

    @property
    def _variables(self) -> tuple[str, ...]:
        return variable_names(self._recording, self._observed, self.process._labels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, in which an earlier release has another name for `_warnings`."""
        vars(self).update({"_warnings" if k == "_doubts" else k: x for k, x in state.items()})

    def __repr__(self) -> str:
        recording, (low, high) = self._recording, self.interval
        unit, runs = recording.time_unit, len(recording.runs)
        step = "uneven times" if recording.dt is None else f"dt = {recording.dt:.6g} {unit or ''}"
        hidden = self.process.N - len(recording.names)
        title = f"Fit: N = {self.process.N}" + f" with {hidden} hidden" * (hidden > 0)
        title += f", {self._samples:,} samples"
        title += f" in {runs:,} runs" * (runs > 1) + f", {step}"
        rates = np.linalg.eigvals(np.asarray(self.process.B, float)).real
        slowest, fastest = (f"{1 / rate:.3g}" for rate in (rates.min(), rates.max()))
        rows = {
            "Φ": f"{self.entropy_production:.4g} per {unit or 'unit of time'} "
            f"(uncorrected {self._uncorrected:.4g})",
            f"{100 * self._level:g}% interval": f"{low:.4g} to {high:.4g}",
            "equilibrium": _p_value(self.p_value, 1 / (1 + len(self._scatter.null))),
            "Markov test": _p_value(self.markov_p_value, 1e-12),
            "relaxes in": f"{fastest} to " * (fastest != slowest) + f"{slowest} {unit or ''}",
        }
        if math.isnan(self.entropy_production):
            rows["Φ"] = "not determined"
        if self.agreement_p_value is not None:
            rows["runs agree"] = _p_value(self.agreement_p_value, 1e-12)
        if self.measurement_noise is not None:
            rows["reading noise"] = _numbers(self.measurement_noise)
        lines = [*rows.items()]
        lines += [(k, f"{_numbers(x)} ± {_numbers(error)}") for k, x, error in self._named()]
        lines += [("warning", text.partition(". ")[0]) for text in self._warnings]
        return "\n".join([title.rstrip(), *(f"  {k:<14} {v}".rstrip() for k, v in lines)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _named(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Each of the model's parameters, with its error."""
        values, errors = self.parameters, self.parameter_errors
        if not isinstance(values, dict):
            values, errors = ({} if x is None else {"parameters": x} for x in (values, errors))
        return [(name, np.asarray(x), np.asarray(errors[name])) for name, x in values.items()]

    def to_dataset(self) -> "xarray.Dataset":
        """The fit as a labelled Dataset. Save it with `.to_netcdf(path)`."""
        import xarray

        recording, matrix = self._recording, ("row", "column")
        reading = "row" if self._observed is None else "observed"
        variables: dict[str, Any] = {
            "B": (matrix, np.asarray(self.process.B)),
            "D": (matrix, np.asarray(self.process.D)),
            "B_error": (matrix, self.B_error),
            "D_error": (matrix, self.D_error),
            "mean": (reading, self.mean),
            "entropy_production": self.entropy_production,
            "interval": ("bound", np.array(self.interval), {"level": self._level}),
            "p_value": self.p_value,
            "markov_p_value": self.markov_p_value,
            "log_likelihood": self.log_likelihood,
        }
        if self.agreement_p_value is not None:
            variables["agreement_p_value"] = self.agreement_p_value
        if self.process.parity is not None:
            variables["parity"] = ("row", np.asarray(self.process.parity))
        if self.measurement_noise is not None:
            variables["measurement_noise"] = (reading, self.measurement_noise)
        names = [*self._variables]
        coordinates = {"row": names, "column": names, "bound": ["lower", "upper"]}
        coordinates[reading] = [*recording.names]
        # One axis for all parameters, so that their names cannot collide with the others.
        if named := self._named():
            coordinates["parameter"] = [
                name + str([*i]) * bool(i) for name, x, _ in named for i in np.ndindex(x.shape)
            ]
            for key, k in (("parameters", 1), ("parameter_errors", 2)):
                variables[key] = ("parameter", np.concatenate([np.ravel(x[k]) for x in named]))
        known = {"samples": self._samples, "dt": recording.dt, "time_unit": recording.time_unit}
        known["warnings"] = "\n".join(self._warnings) or None
        attributes = {key: x for key, x in known.items() if x is not None}
        return xarray.Dataset(variables, coordinates, labels.provenance("float64") | attributes)


def _numbers(x: np.ndarray) -> str:
    text = np.array2string(x, threshold=8, edgeitems=3, formatter={"all": "{:.4g}".format})
    return " ".join(text.split())


def _p_value(p: float, least: float) -> str:
    """Format a p-value, as a bound if it is at the `least` that the test resolves."""
    return "not tested" if math.isnan(p) else f"p ≤ {least:.2g}" if p <= least else f"p = {p:.2g}"
