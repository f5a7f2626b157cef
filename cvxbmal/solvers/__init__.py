"""Algorithms. They reach rows only through a pool, and the objective only through a criterion's methods."""
