"""The likelihood of a recording with its derivatives, and the climb to its maximum."""
