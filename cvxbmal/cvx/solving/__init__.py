"""Solving a problem in its weights alone, with the duals that a conic solver would give."""
