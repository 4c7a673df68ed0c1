"""Why a process has no stationary state, in words that name the remedy."""
