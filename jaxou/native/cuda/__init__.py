"""The kernels on NVIDIA GPUs. Only launch.py and host.py import Warp."""
