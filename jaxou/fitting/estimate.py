"""`fit`: from a recording to its process and its entropy production."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxou.base import runtime
from jaxou.base.status import SolveError, Status
from jaxou.fitting import checks, maximum, regression
from jaxou.fitting.estimated import Estimate
from jaxou.fitting.families import Family, FreeMatrices, ModelFamily, UserFunction, as_mask
from jaxou.fitting.observation import View, observed_matrix, variable_names
from jaxou.fitting.progress import FitProgress
from jaxou.fitting.result import Fit
from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty import inference
from jaxou.process.core import OUProcess
from jaxou.recordings.recording import Recording, as_recording


def fit(
    x: Any,
    dt: Any = None,
    *,
    times: Any = None,
    model: Callable[..., OUProcess] | None = None,
    start: Any = None,
    observed: Any = None,
    mask: Any = None,
    measurement_noise: bool = False,
    level: float = 0.95,
    seed: int = 0,
) -> Fit:
    """Fit dx = −B (x − mean) dt + √(2D) dW to a recording, and estimate its entropy production.

    Args:
        x: an array of shape (samples, N), (samples,) or (runs, samples, N), a list of runs, a
            DataFrame, an xarray object, or what `read_recording` gives. NaN is a missing value.
            As in a file, a DataFrame may have columns of times and of tracks.
        dt: the sampling interval. The fit is exact for any.
        times: instead of `dt`, the time of each sample. A time index of x needs neither.
        model: a function that builds a process with `jax.numpy`. Its parameters are fitted
            instead of free matrices.
        start: first guesses for `model`: a dict of its keyword arguments, or its one argument.
        observed: which variables of the model the columns of x are, as a list of positions or
            labels, or as a matrix M for columns that are M x. The other variables are hidden.
        mask: instead of a model, a matrix that is True where B is free and False where it is 0.
        measurement_noise: whether to fit white noise on the readings too.
        level: the confidence of the interval for Φ.
        seed: of the simulations behind the errors. The same seed gives the same result.

    Even sampling costs O(samples · N²). Uneven times, hidden variables and measurement noise need
    a Kalman filter, at O(samples · N³) for each step of the fit.

    Raises:
        ValueError: if no stationary process fits, with the cause and the columns. A fit that
            may be unreliable gets a `RuntimeWarning`.
    """
    recording = as_recording(x, dt, times)
    with fitting() as progress:
        fitter = Fitter(recording, model, start, observed, mask, measurement_noise, level, seed)
        result = fitter.fit(recording, progress)
    for message in result._warnings:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


@contextlib.contextmanager
def fitting() -> Iterator[FitProgress]:
    """Hold BLAS to one thread, since with small matrices more would only wait for each other."""
    with contextlib.closing(FitProgress()) as progress, threadpool_limits(1, "blas"):
        yield progress


class Fitter:
    """The checked options of a fit, for any recordings that have the columns of the given one."""

    def __init__(
        self,
        like: Recording,
        model: Callable[..., OUProcess] | None = None,
        start: Any = None,
        observed: Any = None,
        mask: Any = None,
        measurement_noise: bool = False,
        level: float = 0.95,
        seed: int = 0,
    ) -> None:
        _check_options(model, start, measurement_noise, level, seed)
        self.has_noise, self.level, self.seed = bool(measurement_noise), float(level), seed
        self.function, columns = None, len(like.names)
        labels, self.mask = like.labels, np.ones((columns, columns), bool)
        if model is not None and mask is not None:
            raise ValueError("give model= or mask=, not both; a model sets its own zeros in B")
        if model is not None:
            with jax.enable_x64(True):
                self.function = UserFunction(model, start)
            labels = self.function.first._labels
        elif mask is not None:
            if observed is not None:
                labels = tuple(mask.columns) if hasattr(mask, "columns") else None
            self.mask = as_mask(mask, labels)
        elif observed is not None:
            raise ValueError("observed needs model= or mask=, to say which variables there are")
        self.N = self.function.first.N if self.function else len(self.mask)
        self.M = None if observed is None else observed_matrix(observed, self.N, labels, like.names)
        if self.M is None:
            _check_columns(like, self.N, labels, "model" if self.function else "mask")
        self.variables = variable_names(like, self.M, labels)
        self.labels = labels or (like.labels if self.M is None else like.labels and self.variables)
        self.is_plain = not (self.function or self.has_noise) and self.M is None and self.mask.all()
        free = int(self.mask.sum()) + self.N * (self.N + 1) // 2
        own = len(self.function.start) if self.function else free
        self.parameters = own + columns * (1 + self.has_noise)

    @property
    def _restriction(self) -> str | None:
        return "model=" if self.function else None if self.mask.all() else "mask="

    def _regresses(self, samples: Samples) -> bool:
        return bool(self.is_plain and (samples.is_mostly_paired or samples.is_worth_completing))

    def expected_seconds(self, samples: Samples) -> float:
        if self._regresses(samples):
            return regression.expected_seconds(samples)
        by_pairs = samples.is_mostly_paired and not self.has_noise and self.M is None
        return maximum.Cost.of(samples, self.N, self.parameters, by_pairs).total

    def _estimate(self, samples: Samples, progress: FitProgress) -> Estimate:
        rng, count = np.random.default_rng(self.seed), self.parameters
        if self._regresses(samples):
            return regression.estimate(samples, rng, progress)
        needed = 8 * count * (6 * count + 30 * self.N**2)
        runtime.check_memory(f"a fit of {count:,} parameters", needed, "Fit fewer columns")
        family: Family
        if self.function:
            family = ModelFamily(View(samples, self.M, self.function.spreads), self.function)
        else:
            checks.check_overlap(samples)
            guesses = regression.first_guess(samples, self.has_noise)
            family = FreeMatrices(View(samples, self.M), self.variables, self.mask, *guesses)
        try:
            return maximum.estimate(samples, family, self.has_noise, rng, progress)
        except SolveError as error:
            if not (self._restriction and error.status == Status.UNSTABLE):
                raise
            cause = (
                "the model is wrong, or start is far off" if self.function else "the mask is wrong"
            )
            raise SolveError(f"{error}. It may also be that {cause}", error.status) from None

    def fit(self, recording: Recording, progress: FitProgress) -> Fit:
        """Fit one recording. The warnings are left in the result, for the caller to give."""
        samples = Samples(recording)
        checks.check_columns(samples, self.parameters)
        if not (self._restriction or self._regresses(samples)):
            checks.check_length(samples)
        progress.foresee(self.expected_seconds(samples))
        with jax.enable_x64(True):
            found = self._estimate(samples, progress)
        verdict, phi, scatter = found.verdict, float(found.phi), found.scatter
        messages = (
            *checks.warnings_about_runs(samples, verdict),
            *checks.warnings_about_residuals(samples, verdict, self._restriction, self.has_noise),
            *found.warnings,
        )
        corrected, (low, high), p_value = math.nan, (0.0, math.inf), math.nan
        if scatter:
            corrected, p_value = inference.corrected(phi, scatter), inference.p_value(phi, scatter)
            low, high = inference.interval(phi, scatter, self.level)
        # The fit is made in float64, and its process has the precision that JAX is set to.
        process = jax.tree.map(lambda array: jax.device_put(np.asarray(array)), found.process)
        return Fit(
            process=process._labelled(self.labels),
            mean=found.mean,
            B_error=found.B_error,
            D_error=found.D_error,
            log_likelihood=float(found.log_likelihood),
            entropy_production=float(corrected),
            interval=(float(low), float(high)),
            p_value=float(p_value),
            markov_p_value=verdict.p_value,
            parameters=found.parameters,
            parameter_errors=found.parameter_errors,
            measurement_noise=found.measurement_noise,
            agreement_p_value=verdict.agreement if recording.runs[1:] else None,
            _recording=recording,
            _samples=int(samples.length),
            _level=self.level,
            _uncorrected=phi,
            _scatter=scatter or inference.Scatter.none(phi),
            _warnings=messages,
            _observed=self.M,
        )


def _check_columns(recording: Recording, N: int, labels: Any, argument: str) -> None:
    """Refuse a model or a mask whose variables are not the columns of the recording."""
    own, columns = recording.labels, len(recording.names)
    if columns != N:
        what = "return one process of" if argument == "model" else "have a row for each of"
        hint = ". If some are hidden, say with observed= which ones the columns are" * (columns < N)
        raise ValueError(f"{argument} must {what} {columns} variables, as x has, not {N}{hint}")
    if isinstance(own, tuple) and isinstance(labels, tuple) and own != (*map(str, labels),):
        raise ValueError(
            f"the model has the variables {[*labels]}, but x has the columns {[*own]}; give "
            "both the same labels in the same order"
        )


def _check_options(model: Any, start: Any, noise: Any, level: Any, seed: Any) -> None:
    if model is not None and not callable(model):
        raise TypeError(f"model must be a function that returns a process, not {model!r:.40}")
    if (model is None) != (start is None):
        raise ValueError("model and start go together: a function, and guesses for its parameters")
    if not isinstance(noise, bool | np.bool_):
        raise TypeError(f"measurement_noise must be True or False, not {noise!r:.40}")
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r:.40}")
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise ValueError(f"seed must be a whole number, at least 0, not {seed!r:.40}")
