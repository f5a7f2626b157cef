"""The harness: one check for each theorem, and for each pair of solvers."""
