"""The Zarr folder that a sweep writes chunk by chunk, and resumes from."""
