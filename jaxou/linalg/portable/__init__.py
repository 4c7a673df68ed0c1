"""The kernels in `lax`: the reference, and what runs on GPUs, in exports and with no compiler."""
