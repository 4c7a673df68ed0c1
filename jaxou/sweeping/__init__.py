"""Parameter sweeps: a grid is cut into chunks, evaluated, and labelled."""
