"""What either way of fitting finds."""

from typing import Any, NamedTuple

import numpy as np

from jaxou.fitting.uncertainty.inference import Scatter
from jaxou.fitting.uncertainty.residuals import Verdict
from jaxou.process.core import OUProcess


class Estimate(NamedTuple):
    """In the recording's own units."""

    process: OUProcess
    mean: np.ndarray
    B_error: np.ndarray
    D_error: np.ndarray
    log_likelihood: float
    phi: float
    """Uncorrected."""
    scatter: Scatter
    verdict: Verdict
    doubts: list[str]
    parameters: Any = None
    parameter_errors: Any = None
    measurement_noise: np.ndarray | None = None
