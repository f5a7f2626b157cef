"""The cube method (Deville and Tillé, 2004): a draw that keeps each row's chance, and holds chosen sums.

The chances take a random walk whose steps have mean 0, so each row ends at 1 with just the chance that it started with.
Every step decides a row, in a direction that changes no sum. The flight takes such steps among neighbours, many at
once, which also spreads the sample evenly. The landing decides the few rows that are left.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.allocation import FEASIBLE
from cvxbmal.core.arrays import TINY, Bools, Floats, Ints
from cvxbmal.core.feasible.limits import dense

_DECIDED = 1e-13
_MOST_DENSE = 4e6


def cube(chances: Floats, order: Ints, counts: Any, totals: Any, rng: np.random.Generator) -> Bools:
    """Return which rows are drawn. Rows that are near each other in `order` are seldom drawn together.

    Args:
        counts: Sparse rows of 0 and 1, from two laminar families. Each count ends at its mean, rounded up or down.
        totals: Other sparse rows. They are held until the walk reaches a vertex, and then let go.
    """
    x = chances.copy()
    grouping = is_indicator(totals)
    groups = scipy.sparse.vstack([counts, totals[grouping] != 0]).astype(np.float64)
    cells = np.random.default_rng(0).random(groups.shape[0]) @ groups
    order, sums = order[np.argsort(cells[order], kind="stable")], scipy.sparse.vstack([counts, totals], format="csc")

    def landed(parts: Floats, rows: Ints) -> Bools:
        block = sums[:, rows]
        return _land(parts, counts @ chances, block if np.prod(block.shape) > _MOST_DENSE else dense(block), rng) > 0.5

    if grouping.all():
        order = order[is_undecided(x[order])]
        x[order] = _systematic(x[order], _edges(cells[order]), lambda parts, places: landed(parts, order[places]), rng)
    else:
        undecided = _fly(x, order, cells, totals[~grouping].toarray(), rng)
        x[undecided] = landed(x[undecided], undecided)
    return x > 0.5


def is_indicator(rows: Any) -> Bools:
    """Return which sparse rows have one value wherever they are not 0, and so count rows of the table."""
    parts = np.split(rows.data, rows.indptr[1:-1])[: rows.shape[0]]
    return np.array([not len(part) or part.min() == part.max() for part in parts], dtype=bool)


def is_whole(sums: Any) -> Any:
    return np.abs(sums - np.round(sums)) <= 4 * FEASIBLE * (np.abs(sums) + 100)


def is_undecided(x: Floats) -> Bools:
    return (x > _DECIDED) & (x < 1 - _DECIDED)


def _edges(cells: Floats) -> Ints:
    """Return where each run of equal cells starts, and where the last ends."""
    return np.flatnonzero(np.diff(cells, prepend=np.nan, append=np.nan) != 0)


def _systematic(x: Floats, edges: Ints, land: Callable[[Floats, Ints], Bools], rng: np.random.Generator) -> Bools:
    """Lay each cell's chances end to end, and take the rows under marks that are 1 apart.

    Where no total tells a cell's rows apart, this spreads the sample more evenly than the flight. Whether the fraction
    left over in a cell gets a mark is for the landing to say. The first mark is then still uniform between 0 and 1.
    """
    drawn, starts = np.zeros(len(x), dtype=bool), edges[:-1]
    if not len(x):
        return drawn
    fractions, wholes = np.modf(np.add.reduceat(x, starts))
    extra, luck = land(fractions.copy(), starts), rng.random(len(starts))
    sizes, ends = (wholes + extra).astype(np.intp), np.cumsum(x)
    firsts = (ends - x)[starts] + np.where(extra, fractions * luck, fractions + (1 - fractions) * luck)
    marks = np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
    drawn[np.searchsorted(ends, marks).clip(np.repeat(starts, sizes), np.repeat(edges[1:] - 1, sizes))] = True
    return drawn


def _fly(x: Floats, order: Ints, cells: Floats, totals: Floats, rng: np.random.Generator) -> Ints:
    """Walk x in place, within windows of neighbours in one cell, until no cell fills a window. Return who is left."""
    width = len(totals) + 2
    while True:
        order = order[is_undecided(x[order])]
        edges = _edges(cells[order])
        starts, stops = (np.repeat(each, np.diff(edges)) for each in (edges[:-1], edges[1:]))
        places = np.arange(len(order))
        firsts = places[((places - starts) % width == 0) & (places + width <= stops)]
        if not len(firsts):
            return order
        windows = order[firsts + np.arange(width)[:, None]]
        directions = _orthogonal([np.ones(windows.shape), *totals[:, windows]], rng)
        x[windows] += directions * _step_lengths(x[windows], directions, rng)


def _orthogonal(vectors: list[Floats], rng: np.random.Generator) -> Floats:
    """Return for each column a direction at right angles to that column of all the vectors, by Gram and Schmidt."""
    basis: list[Floats] = []
    for vector in (*vectors, rng.standard_normal(vectors[0].shape)):
        left = vector / np.maximum(np.abs(vector).max(axis=0), TINY)
        for each in 2 * basis:  # twice is enough to undo rounding
            left -= each * (each * left).sum(axis=0)
        length = np.sqrt((left * left).sum(axis=0))
        basis.append(left / np.where(length > 1e-14, length, np.inf))
    return basis[-1]


def _step_lengths(x: Floats, directions: Floats, rng: np.random.Generator) -> Floats:
    """Return for each column a step of mean 0, forwards or backwards as far as the unit cube allows."""
    sizes, rising = np.maximum(np.abs(directions), 1e-100), directions > 0
    forwards, backwards = ((np.where(up, 1 - x, x) / sizes).min(axis=0) for up in (rising, ~rising))
    return np.where(rng.random(forwards.shape) * (forwards + backwards) < backwards, forwards, -backwards)


def _land(x: Floats, counts: Floats, sums: Any, rng: np.random.Generator) -> Floats:
    """Return x with every row decided. `sums` has the counts' rows and then the totals'.

    A count is held once it is whole. The counts alone leave only whole vertices, since their matrix is totally
    unimodular.
    """
    k, holding, width = len(counts), sums.shape[0] > len(counts), 4
    while len(undecided := np.flatnonzero(is_undecided(x))):
        loose, window = ~is_whole(counts), undecided[:width]
        block = dense(sums[:, window])
        direction = _null_vector(block[np.append(~loose, np.full(len(block) - k, holding))])
        if direction is not None:
            changes = block[:k] @ direction
            length = _step_lengths(np.append(x[window], counts[loose] % 1), np.append(direction, changes[loose]), rng)
            x[window] += length * direction
            counts, width = counts + length * changes * loose, max(4, width - 1)
        elif width < len(undecided):
            width *= 2
        elif holding:
            holding = False
        else:  # only rounding error is left
            break
    return x


def _null_vector(block: Floats) -> Floats | None:
    block = block[block.any(axis=1)]
    if not len(block):
        return np.eye(block.shape[1])[0]
    _, singular, right = np.linalg.svd(block / np.abs(block).max(axis=1, keepdims=True))
    return right[-1] if np.count_nonzero(singular > 1e-13 * singular[0]) < block.shape[1] else None
