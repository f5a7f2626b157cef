"""Rewriting a problem into one in its weights alone. Each rule also tells how to recover what it removes."""
