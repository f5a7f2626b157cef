"""The best fractional weights: the hybrid, its working set, and its gradient and interior-point steps."""
