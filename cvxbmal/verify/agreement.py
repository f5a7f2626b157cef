"""Checks of the weights against other solvers, and against enumeration. Each returns a residual."""

import itertools
import math

import numpy as np

from cvxbmal.core.criteria.kiefer import inverse_root
from cvxbmal.core.results import Solution
from cvxbmal.verify.evidence import Evidence, Skip

_MOST_SAMPLES = 5000


def feasibility(e: Evidence) -> float:
    return e.problem.violation(e.given)


def hybrid_bound(e: Evidence) -> float:
    """The value is neither far above the hybrid's bound nor below it."""
    return abs(e.audited.log_value - e.hybrid.log_bound)


def same_value(solver: str, e: Evidence) -> float:
    return abs(e.audited.log_value - _converged(solver, e).log_value)


def same_matrix(solver: str, e: Evidence) -> float:
    """The distance between the two M, each direction counting as much as the criterion depends on it."""
    if not e.whitening.criterion.is_full or math.isinf(e.problem.p):
        raise Skip("M need not be unique for E, or for a target of fewer than all parameters")
    other = _converged(solver, e)
    M = e.information(other.all_weights())
    whitener = inverse_root(M)
    if whitener is None:
        raise Skip("M is singular to rounding error")
    return float(np.linalg.norm(e.whitening.criterion.at(whitener).B.T @ (e.M - M) @ whitener))


def _converged(solver: str, e: Evidence) -> Solution:
    """A solver that by its own certificate stopped short is no witness. One that beats the bound is."""
    found = e.solution(solver)
    if found.gap > 1e-5 and found.log_value > e.hybrid.log_value + 5e-6:
        raise Skip(f"the solver stopped at a gap of {found.gap:.0e}")
    return found


def enumeration(e: Evidence) -> float:
    """By how much the best of all samples beats either bound."""
    problem, n = e.problem, round(e.problem.n)
    if n != problem.n:
        raise Skip("n is not a whole number")
    if min(n, problem.n_available - n) > 20 or math.comb(problem.n_available, n) * n > 20 * _MOST_SAMPLES:
        raise Skip("there are too many samples to list")
    factors, samples = problem.pool.take(e.open), map(list, itertools.combinations(range(len(e.open)), n))
    allowed = (sample for sample in samples if not problem.limits.broken(e.open[sample]).any())
    best = min((e.objective.log_value(factors[sample], np.ones(n))[0] for sample in allowed), default=math.inf)
    if math.isinf(best):
        raise Skip("no sample of n rows identifies the target")
    return max(0.0, e.audited.log_bound - best, e.hybrid.log_bound - best)
