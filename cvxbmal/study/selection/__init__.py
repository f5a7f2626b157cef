"""Which rows to label next: the optimal ones, or a random draw with optimised chances."""
