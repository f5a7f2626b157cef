"""Algorithms for the relaxed problem, and for turning its weights into a sample."""
