"""Which rows to label next: plans, targets, optimal and random batches, and what a sample is worth."""
