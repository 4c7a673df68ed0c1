"""Running the chunks of a sweep on local cores and devices, or on a cluster."""
