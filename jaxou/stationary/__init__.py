"""From B and D to the covariance S, the irreversibility Q and the entropy production Φ."""
