"""The fluctuations of currents, and what some of the variables reveal about the others."""
