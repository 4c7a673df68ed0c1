"""Processes with conserved quantities, which live on a subspace."""
