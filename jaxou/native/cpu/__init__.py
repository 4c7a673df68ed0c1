"""The kernels on the CPU, and their loader."""
