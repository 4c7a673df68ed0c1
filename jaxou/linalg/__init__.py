"""Matrix equations and matrix functions, batched and differentiable, with no physics in them."""
