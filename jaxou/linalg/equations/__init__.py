"""Lyapunov and Sylvester equations: the public functions, the primitive and its portable kernel."""
