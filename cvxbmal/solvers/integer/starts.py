"""Samples from which to start the exchange. A sample is the number of uses of each row."""

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.solvers.integer.exchange import Exchange

# These only tune how good a start is.
# With less whitened information than this in some direction, a sample is singular.
_LEAST_INFORMATION = 1e-8
# In making it nonsingular, a row outside it counts this much less, and one with no weight that much less again.
_OUTSIDER = 1e-3
# A perturbation moves from 2 uses up to this many more than a third of them.
_MORE_MOVED = 4


def top_n(u: Floats, phi: Floats, n: int) -> Ints:
    """Return the paper's rounding: the n largest weights, with ties going to the higher sensitivity."""
    counts = np.zeros(len(u), dtype=np.intp)
    counts[np.lexsort((-phi, -u))[:n]] = 1
    return counts


def rounded(u: Floats, ranks: Floats, caps: Ints, size: int) -> Ints:
    """Return the whole part of each weight, and one more for the largest remainders. With caps of 1 it is `top_n`."""
    whole = np.maximum(np.minimum(np.floor(u).astype(np.intp), caps - 1), 0)
    return whole + top_n(np.where(caps > 0, u - whole, -1.0), ranks, size - int(whole.sum()))


def draw(exchange: Exchange, u: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Round each weight up or down at random, without bias. Equal rows stand together, so each kind gets its share."""
    order, whole = (
        np.argsort(rng.permutation(len(u))[exchange.kinds], kind="stable"),
        np.minimum(np.floor(u), exchange.caps - 1),
    )
    hits = np.diff(np.floor(np.cumsum((u - whole)[order]) + rng.random()), prepend=0.0) > 0
    priority = u - whole
    priority[order[hits]] += 2
    return whole.astype(np.intp) + top_n(priority, u, size - int(whole.sum()))


def perturbed(counts: Ints, caps: Ints, rng: np.random.Generator) -> Ints:
    """Return the sample with a few of its uses moved at random."""
    inside, outside = np.flatnonzero(counts > 0), np.flatnonzero(counts < caps)
    moves, moved = min(len(inside), len(outside), int(rng.integers(2, _MORE_MOVED + len(inside) // 3))), counts.copy()
    moved[rng.choice(inside, moves, replace=False)] -= 1
    moved[rng.choice(outside, moves, replace=False)] += 1
    return moved


def spanning(exchange: Exchange, counts: Ints, u: Floats) -> Ints:
    """Return the sample if it is nonsingular, or else one that spans the most and shares the rest.

    A singular sample stays as it is if it estimates the target better.
    """
    sub, size = exchange.sub, int(counts.sum())
    if sub.exceeds(counts.astype(np.float64), _LEAST_INFORMATION):
        return counts
    preference = np.sqrt(np.where(counts > 0, 1.0, _OUTSIDER * (np.minimum(u, 1) + _OUTSIDER)))
    essential = sub.criterion.spanning_rows(sub.factors * preference[:, None, None], sub.base, _LEAST_INFORMATION)[
        :size
    ]
    found = np.bincount(essential, minlength=len(u))
    others = np.repeat(np.arange(len(u)), np.maximum(counts - found, 0))
    found += np.bincount(others[np.argsort(-u[others], kind="stable")[: size - len(essential)]], minlength=len(u))
    return found if sub.criterion.is_full else min(counts, found, key=exchange.log_value)
