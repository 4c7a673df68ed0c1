"""Temperature profiles that make the entropy production extremal under constraints."""
