"""What the labels say, and how surely: one estimator, and one variance over its influence values."""
