"""The modules that pickles from earlier releases name, and where their classes are now."""

import importlib
import sys

MOVED = {
    "extremal.result": "extremal.temperatures.result",
    "fitting.inference": "fitting.uncertainty.inference",
    "fitting.recording": "recordings.recording",
    "linalg.status": "base.status",
    "models.chain": "models.spins.chain",
    "models.chain.model": "models.spins.chain",
    "models.cyclic": "models.periodic.cyclic",
    "models.ring": "models.spins.ring",
}
RENAMED = {"extremal.result.Optimum": "LocalOptimum"}


def keep_importable() -> None:
    """Let `pickle` find each of them under its earlier name."""
    for earlier, now in MOVED.items():
        sys.modules[f"jaxou.{earlier}"] = importlib.import_module(f"jaxou.{now}")
    for earlier, now in RENAMED.items():
        path, _, name = earlier.rpartition(".")
        module = sys.modules[f"jaxou.{path}"]
        setattr(module, name, getattr(module, now))
