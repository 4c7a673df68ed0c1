"""The C++ kernels for the CPU, and the module that loads them."""
