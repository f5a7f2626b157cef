"""The paper's own algorithms and baselines, kept as it states them."""
