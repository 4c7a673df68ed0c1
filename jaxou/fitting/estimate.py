"""`fit`: from a recording to its process and its entropy production."""

import numbers
import warnings
from collections.abc import Callable
from contextlib import closing
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxou.fitting import checks, maximum, regression
from jaxou.fitting.families import ModelFamily
from jaxou.fitting.progress import FitProgress
from jaxou.fitting.result import Fit
from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty import inference
from jaxou.process.core import OUProcess
from jaxou.recordings.recording import as_recording


def fit(
    x: Any,
    dt: Any = None,
    *,
    times: Any = None,
    model: Callable[..., OUProcess] | None = None,
    start: Any = None,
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
        measurement_noise: whether to fit white noise on the readings too.
        level: the confidence of the interval for Φ.
        seed: of the simulations behind the errors. The same seed gives the same result.

    Even sampling costs O(samples · N²). Uneven times, many missing values and measurement noise
    need a Kalman filter, at O(samples · N³) for each parameter.

    Raises:
        ValueError: if no stationary process fits, with the cause and the columns. A fit that
            may be unreliable gets a `RuntimeWarning`.
    """
    _check_options(model, start, measurement_noise, level, seed)
    recording = as_recording(x, dt, times)
    samples, rng = Samples(recording), np.random.default_rng(seed)
    N = samples.N
    # The matrices are small, so BLAS's threads would only wait for each other.
    with closing(FitProgress()) as progress, jax.enable_x64(True), threadpool_limits(1, "blas"):
        family = None if model is None else ModelFamily(samples, model, start)
        count = N * (3 * N + 1) // 2 if family is None else len(family.start)
        checks.check_columns(samples, count + N + N * measurement_noise)
        if family is None and samples.is_mostly_paired and not measurement_noise:
            found = regression.estimate(samples, rng, progress)
        else:
            found = maximum.estimate(samples, family, measurement_noise, rng, progress)

    misfit = checks.warnings_about_residuals(
        samples, found.verdict, model is not None, measurement_noise
    )
    messages = (*misfit, *found.warnings)
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    phi, scatter = float(found.phi), found.scatter
    low, high = inference.interval(phi, scatter, level)
    # The fit is made in float64, and its process has the precision that JAX is set to.
    process = jax.tree.map(lambda array: jax.device_put(np.asarray(array)), found.process)
    return Fit(
        process=process._labelled(process._labels or recording.labels),
        mean=found.mean,
        B_error=found.B_error,
        D_error=found.D_error,
        log_likelihood=float(found.log_likelihood),
        entropy_production=float(inference.corrected(phi, scatter)),
        interval=(float(low), float(high)),
        p_value=float(inference.p_value(phi, scatter)),
        markov_p_value=found.verdict.p_value,
        parameters=found.parameters,
        parameter_errors=found.parameter_errors,
        measurement_noise=found.measurement_noise,
        _recording=recording,
        _samples=int(samples.length),
        _level=float(level),
        _uncorrected=phi,
        _scatter=scatter,
        _warnings=messages,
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
