"""The intermediate result that the regression and the maximum of the likelihood both give."""

from typing import Any, NamedTuple

import numpy as np

from jaxou.fitting.uncertainty.inference import Scatter
from jaxou.fitting.uncertainty.residuals import Verdict
from jaxou.process.core import OUProcess


class Estimate(NamedTuple):
    """A fitted process with its errors, in the recording's units, before Φ is corrected."""

    process: OUProcess
    mean: np.ndarray
    B_error: np.ndarray
    D_error: np.ndarray
    log_likelihood: float
    phi: float
    """The Φ of the fitted process, not corrected for its bias."""
    scatter: Scatter | None
    """This is None if the recording does not determine Φ."""
    verdict: Verdict
    warnings: list[str]
    parameters: Any = None
    parameter_errors: Any = None
    measurement_noise: np.ndarray | None = None
