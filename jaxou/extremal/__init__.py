"""Searches for optima under constraints: of temperature profiles, and of any other parameters."""
