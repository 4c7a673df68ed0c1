"""Nonequilibrium stationary states of Ornstein-Uhlenbeck processes, batched and differentiable.

The process is dx = −B x dt + √(2D) dW. Only the names in `__all__` are public.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxou import moved as _moved
from jaxou import profiles
from jaxou.base import runtime as _runtime
from jaxou.base.status import Solution, SolveError, SolveWarning, Status
from jaxou.extremal.parameters.result import Optimum
from jaxou.extremal.parameters.search import optimize
from jaxou.extremal.temperatures.family import extremal_sweep
from jaxou.extremal.temperatures.result import ExtremalProfile
from jaxou.extremal.temperatures.search import extremal_profile
from jaxou.files.recordings.reader import read_recording
from jaxou.fitting.cohort import fit_each
from jaxou.fitting.estimate import fit
from jaxou.fitting.result import Fit
from jaxou.linalg.equations.public import solve_discrete_lyapunov, solve_lyapunov, solve_sylvester
from jaxou.models.baths import BathSystem
from jaxou.models.networks import RCNetwork, RLNetwork
from jaxou.models.periodic import CyclicProcess, Lattice
from jaxou.models.spins.chain import SpinChain
from jaxou.models.spins.ring import SpinRing
from jaxou.native.cpu import library as _library
from jaxou.process.core import OUProcess
from jaxou.process.observables.declaration import observable
from jaxou.sweeping.run import sweep

_runtime.prepare()
_library.load()
_moved.keep_importable()

__version__ = _runtime.VERSION

__all__ = [
    "BathSystem",
    "CyclicProcess",
    "ExtremalProfile",
    "Fit",
    "Lattice",
    "OUProcess",
    "Optimum",
    "RCNetwork",
    "RLNetwork",
    "Solution",
    "SolveError",
    "SolveWarning",
    "SpinChain",
    "SpinRing",
    "Status",
    "extremal_profile",
    "extremal_sweep",
    "fit",
    "fit_each",
    "observable",
    "optimize",
    "plot",
    "profiles",
    "read_recording",
    "solve_discrete_lyapunov",
    "solve_lyapunov",
    "solve_sylvester",
    "sweep",
    "theory",
]

if TYPE_CHECKING:
    from jaxou import plot, theory
else:
    # Hidden from type checkers, which would otherwise take any misspelt name for a module.
    def __getattr__(name: str) -> ModuleType:
        """Load the modules that bring in SciPy's statistics or Matplotlib on first use."""
        if name in ("plot", "theory"):
            return importlib.import_module(f"jaxou.{name}")
        raise AttributeError(f"module 'jaxou' has no attribute {name!r}")
