"""Find the times, runs, gaps and labels of measured time series, however they were given."""
