"""The closed forms of Godrèche and Luck, as an oracle that is independent of jaxou's solvers.

Functions take NumPy-like arguments that broadcast, and return NumPy arrays, with a NumPy scalar in
place of an array of no axes. An argument outside a formula's domain is a `ValueError`. Equations
and sections are those of the paper; docs/paper.md maps them all.
"""

from jaxou.theory import chain, general, networks, ring

__all__ = ["chain", "general", "networks", "ring"]
