"""Measured time series: their times, runs, gaps and labels, however they were given."""
