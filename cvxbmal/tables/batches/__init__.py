"""Batch files: their layout, writing them safely, and reading them back."""
