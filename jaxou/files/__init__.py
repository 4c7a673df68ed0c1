"""Files in and out: spec files and saved results."""
