"""Processes with translation symmetry, whose matrices are diagonal in Fourier space."""
