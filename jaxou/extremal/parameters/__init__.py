"""The search over any parameters of a model, under constraints on any of its quantities."""
