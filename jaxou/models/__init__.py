"""The models of Godrèche and Luck. Each builds B and D, and holds its own fast path."""
