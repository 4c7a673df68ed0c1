"""The models of Godrèche and Luck, and heat baths. Each has its B, its D and its fast formulas."""
