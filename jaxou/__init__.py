"""Nonequilibrium stationary states of Ornstein-Uhlenbeck processes, batched and differentiable.

The process is dx = −B x dt + √(2D) dW. Only the names in `__all__` are public.
"""

from jaxou import profiles
from jaxou import runtime as _runtime
from jaxou.linalg.equations import solve_lyapunov, solve_sylvester
from jaxou.linalg.status import Solution, SolveError, SolveWarning, Status
from jaxou.models.chain import SpinChain
from jaxou.models.networks import RCNetwork, RLNetwork
from jaxou.models.ring import SpinRing
from jaxou.process.core import OUProcess
from jaxou.sweeping.run import sweep

_runtime.prepare()

__version__ = _runtime.VERSION

__all__ = [
    "OUProcess",
    "RCNetwork",
    "RLNetwork",
    "Solution",
    "SolveError",
    "SolveWarning",
    "SpinChain",
    "SpinRing",
    "Status",
    "profiles",
    "solve_lyapunov",
    "solve_sylvester",
    "sweep",
]
