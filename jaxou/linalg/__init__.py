"""Batched, differentiable solvers for Lyapunov and Sylvester equations."""
