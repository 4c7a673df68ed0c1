"""The observables, each written once in the file of its topic, and how they become methods."""
