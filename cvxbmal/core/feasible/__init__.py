"""Which weights are allowed: the capped simplex, the limits that cut it, and linear programmes on them."""
