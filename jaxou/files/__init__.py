"""Read matrices, profiles, points and recordings from files, and save results."""
