"""Trajectories of a process: drawing them, and their likelihood."""
