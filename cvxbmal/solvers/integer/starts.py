"""Samples from which to start the exchange."""

import numpy as np

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.linalg.information import triangular_root
from cvxbmal.core.linalg.rank import spanning_rows
from cvxbmal.solvers.integer.exchange import Exchange


def top_n(u: Floats, phi: Floats, n: int) -> Bools:
    """Return the paper's rounding: the n largest weights, with ties going to the higher sensitivity."""
    chosen = np.zeros(len(u), dtype=bool)
    chosen[np.lexsort((-phi, -u))[:n]] = True
    return chosen


def draw(search: Exchange, u: Floats, size: int, rng: np.random.Generator) -> Bools:
    """Draw with inclusion probabilities u. Equal rows stand together, so each kind gets its share."""
    order = np.argsort(rng.permutation(len(u))[search.kinds], kind="stable")
    hits = np.diff(np.floor(np.cumsum(u[order]) + rng.random()), prepend=0.0) > 0
    priority = u.copy()
    priority[order[hits]] += 2
    return top_n(priority, u, size)


def shaken(chosen: Bools, rng: np.random.Generator) -> Bools:
    """Return the sample with a few of its rows swapped at random."""
    inside, outside = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    count = min(len(inside), len(outside), int(rng.integers(2, 4 + len(inside) // 3)))
    moved = chosen.copy()
    moved[rng.choice(inside, count, replace=False)] = False
    moved[rng.choice(outside, count, replace=False)] = True
    return moved


def spanning(search: Exchange, chosen: Bools, u: Floats) -> Bools:
    """Return the sample if it is nonsingular, or else one that spans the most and shares the rest."""
    if np.linalg.eigvalsh(search.information(chosen))[0] > 1e-8:
        return chosen
    values, vectors = np.linalg.eigh(search.base)
    known = triangular_root(vectors.T[values > 1e-8])
    preference = np.sqrt(np.where(chosen, 1.0, 1e-3 * (u + 1e-3)))
    priority = chosen.astype(float)
    essential = spanning_rows(search.factors * preference[:, None, None], known)
    priority[essential] = 2 + np.arange(len(essential))[::-1]
    return top_n(priority, u, int(np.count_nonzero(chosen)))
