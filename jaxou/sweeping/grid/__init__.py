"""The points of a sweep: a product of parameter values, or a list of cases."""
