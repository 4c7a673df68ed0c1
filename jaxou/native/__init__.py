"""The C++ kernels: their methods are in core/, and cpu/ and cuda/ run them on each machine."""
