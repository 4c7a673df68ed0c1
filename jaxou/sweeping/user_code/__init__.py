"""What a user's functions read and compute, and whether they draw random numbers."""
