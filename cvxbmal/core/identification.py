"""A first look at the pool: a sample of it that spans it, and whether it identifies the target."""

import math
from functools import partial

import numpy as np

from cvxbmal.core.arrays import EPS, Floats, is_member, largest, skipping
from cvxbmal.core.criteria.kiefer import PREDICTING
from cvxbmal.core.errors import InputError, UnidentifiedError, counted, listing
from cvxbmal.core.linalg.information import flat, guide_for, sensitivity, triangular_root
from cvxbmal.core.linalg.rank import RowSpace, unit_rows
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective, ScenarioObjective
from cvxbmal.core.pools.pool import ScenarioPool, require_finite
from cvxbmal.core.pools.scans import Rows, best_rows, checked_sensitivity, pool_root
from cvxbmal.core.problem import Problem

SAMPLE_ROWS = 4096
# A sample of a wide pool has at most the first number of entries, and a pool with more than the second is sampled.
_SAMPLE_ENTRIES, _WHOLE_ENTRIES = 1_500_000, 5_000_000
# Speed: criterion G starts from about so many rows for each parameter.
_OUTERMOST = 10


def objective_of(problem: Problem, monitor: Monitor, *, whole: bool = False) -> Objective:
    """Return the objective, or raise an error that says what no sample can identify. `whole` holds every row."""
    sample, pool = _draw(problem, whole), problem.pool
    if problem.unpadded is not None and (blank := len(pool) - 1) not in sample.indices:
        sample = Rows.join(sample, Rows(np.array([blank]), pool.take([blank])))
    if not isinstance(pool, ScenarioPool):
        return _spanning(problem, sample, monitor)
    parts, needed = [], sample.indices
    for s, part in enumerate(problem.parts):
        own = Rows(sample.indices, sample.factors[:, : part.pool.shape[1], pool.columns(s)])
        try:
            objective = _spanning(part, own, monitor)
        except InputError as error:
            error.args = (f"In scenario {s}: {error}",)
            raise
        parts.append(objective)
        if len(objective.rows) > len(own):
            needed = np.union1d(needed, objective.rows.indices)
    if (extra := np.setdiff1d(needed, sample.indices)).size:
        sample = Rows.join(sample, Rows(extra, pool.take(extra)))
    return ScenarioObjective.across(problem, parts, sample)


def _spanning(problem: Problem, sample: Rows, monitor: Monitor) -> Objective:
    root = triangular_root(flat(sample.factors))
    space = _row_space(problem, root)
    # A rare level may be missing from the sample. Columns that are zero so far are sought first and
    # alone, since their scale is unknown and another dependence's rounding noise could hide them.
    for only_zero_columns in (True, False):
        while space.null.size and len(sample) < problem.n_available:
            unseen = ~(root.any(axis=0) | problem.known.any(axis=0))
            probe = np.eye(len(root))[:, unseen] if only_zero_columns else space.null / space.scale[:, None]
            if not probe.size:
                break
            skip = np.union1d(problem.unavailable, sample.indices)
            found = best_rows(problem.pool, partial(checked_sensitivity, B=probe), SAMPLE_ROWS // 2, skip, monitor).rows
            sample, root = Rows.join(sample, found), triangular_root(root, flat(found.factors))
            before, space = space.rank, _row_space(problem, root)
            if space.rank <= before:
                break

    G = np.eye(len(root)) if problem.target is None else problem.target
    if problem.name in PREDICTING and problem.target is None:
        G = _predictions(problem, root, monitor)
    if not (G.any() and space.contains(G)):
        raise _unidentified(problem, space, sample)
    rank = np.count_nonzero(G.any(axis=1)) if problem.target is None else target_rank(G, problem.p)
    objective = Objective(problem, G, int(rank), space.columns, root * math.sqrt(problem.n / len(sample)), sample)
    if problem.name != "G":
        return objective
    return objective.of_worst([_outermost(objective) if problem.target is None else G[:, None]])


def _outermost(objective: Objective) -> Floats:
    """Return the sample's distinct rows of most leverage, which are the likeliest to be predicted worst."""
    factors = objective.rows.factors
    keys = factors.reshape(len(factors), -1) @ np.sqrt(np.arange(2.0, factors[0].size + 2))
    factors = factors[np.unique(keys, return_index=True)[1]]
    return factors[largest(sensitivity(factors, objective.whitening().T), _OUTERMOST * (objective.size + 4))]


def _predictions(problem: Problem, root: Floats, monitor: Monitor) -> Floats:
    """Return the target of I and G. For collinear columns it has rows of zeros, where QR leaves rounding noise."""
    n_rows = len((problem.unpadded or problem).pool)
    G = pool_root(problem.pool, monitor, guide=guide_for(root)) / math.sqrt(n_rows)
    space = RowSpace.of(G, problem.pool.traits.precision)
    if not space.null.size:
        return G
    basis = np.linalg.svd(G / space.scale)[0]
    basis[:, space.rank :] = 0.0
    return basis.T @ G


def _row_space(problem: Problem, root: Floats) -> RowSpace:
    return RowSpace.of(triangular_root(problem.known, root), problem.pool.traits.precision)


def _draw(problem: Problem, whole: bool) -> Rows:
    """Take one random row from each of many equal stretches, so that the pool's order does not matter."""
    _, r, k = problem.pool.shape
    size = max(min(max(SAMPLE_ROWS, 40 * k), _SAMPLE_ENTRIES // (r * k)), 2 * problem.rows_needed)
    whole = whole or problem.n_available <= max(size, min(4 * max(SAMPLE_ROWS, 40 * k), _WHOLE_ENTRIES // (r * k)))
    if not whole and problem.pool.traits.held is not None:
        held = problem.pool.traits.held[~is_member(problem.pool.traits.held, problem.unavailable)]
        if len(held) >= size:
            indices = held[np.arange(size) * len(held) // size]
            return Rows(indices, problem.pool.take(indices))
    if whole:
        ranks = np.arange(problem.n_available)
    else:
        edges = np.arange(size + 1) * problem.n_available // size
        ranks = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    indices = skipping(ranks, problem.unavailable)
    try:
        sample = Rows(indices, problem.pool.take(indices))
    except InputError:
        for _ in problem.pool.scan(require_finite):  # name the first bad row, not the first one met
            pass
        raise
    return sample


def target_rank(G: Floats, p: float) -> int:
    rank = RowSpace.of(unit_rows(G), EPS).rank
    if p == 0 and rank < len(G):
        raise InputError(
            f"target has {len(G)} rows but only {rank} independent, so its covariance has determinant 0: "
            "remove the redundant rows, or use criterion A."
        )
    return rank


def _unidentified(problem: Problem, space: RowSpace, sample: Rows) -> InputError:
    n_rows, r, k = problem.pool.shape
    rows = flat(sample.factors)
    if n_rows * r < k and problem.target is None and problem.name not in PREDICTING:
        remedy = "add rows, or pass prior= (a number for a ridge)"
        return UnidentifiedError(f"The pool's {counted(n_rows, 'row')} cannot identify {k} parameters: {remedy}.")
    if RowSpace.of(triangular_root(unit_rows(rows)), problem.pool.traits.precision).rank > space.rank:
        row = sample.indices[np.abs(rows).max(axis=1).argmax() // r]
        return InputError(
            f"Row {row} of pool is so much larger than the rest that they are lost in rounding: check it."
        )
    columns = space.dependent_columns().tolist()
    if not space.rank:
        fault = "Every column of pool is all zero"
    elif len(columns) == 1:
        fault = f"Column {columns[0]} of pool is all zero"
    else:
        fault = f"Columns {listing(columns, most=20)} of pool are collinear"
    if problem.limits and len(problem.unavailable):
        fault += " on the rows that the constraints leave"
    aim = "the parameters" if problem.target is None else "the target"
    return UnidentifiedError(
        f"{fault}, so no sample can identify {aim}: remove {counted(k - space.rank, 'such column')}, "
        "or pass a prior= or a target= that does not need to tell them apart.",
        fault,
    )
