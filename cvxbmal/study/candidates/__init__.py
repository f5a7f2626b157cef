"""Candidates for an experiment, from the ranges of its factors and conditions on them."""
