"""The Gaussian spin model with asymmetric dynamics, on a ring and on an open chain."""
