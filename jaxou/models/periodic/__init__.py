"""Processes with translation symmetry, in which each wave vector is a small process of its own."""

from jaxou.models.periodic import shortcuts
from jaxou.models.periodic.cyclic import CyclicProcess
from jaxou.models.periodic.lattice import Lattice

__all__ = ["CyclicProcess", "Lattice", "shortcuts"]
