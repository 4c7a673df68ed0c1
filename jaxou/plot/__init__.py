"""Figures. Each function draws on the Axes `ax`, or on a new one, and returns it."""

from jaxou.plot.currents import rate_function
from jaxou.plot.fits import fit
from jaxou.plot.lattices import brillouin_zone
from jaxou.plot.processes import current, fdr_spectrum, heat_currents, spectrum, spin_strengths
from jaxou.plot.profiles import history, profile
from jaxou.plot.sweeps import sweep

__all__ = [
    "brillouin_zone",
    "current",
    "fdr_spectrum",
    "fit",
    "heat_currents",
    "history",
    "profile",
    "rate_function",
    "spectrum",
    "spin_strengths",
    "sweep",
]
