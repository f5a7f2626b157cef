"""Checks of the weights against other solvers, and against enumeration. Each returns a residual."""

import math

import numpy as np

from cvxbmal.core.results import Solution
from cvxbmal.solvers.selection import best_sample
from cvxbmal.verify.evidence import Evidence, Skip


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
        raise Skip("M need not be unique for E or G, or for a target of fewer than all parameters")
    other = _converged(solver, e)
    M = e.information(other.all_weights())
    whitener = e.whitening.criterion.whitener(M)
    if whitener is None:
        raise Skip("M is singular to rounding error")
    return float(np.linalg.norm(e.whitening.criterion.at(whitener).B.mT @ (e.M - M) @ whitener))


def _converged(solver: str, e: Evidence) -> Solution:
    """A solver that by its own certificate stopped short is no witness. One that beats the bound is."""
    found = e.solution(solver)
    if found.gap > 1e-5 and found.log_value > e.hybrid.log_value + 5e-6:
        raise Skip(f"the solver stopped at a gap of {found.gap:.0e}")
    return found


def enumeration(e: Evidence) -> float:
    """By how much the best of all samples beats any bound."""
    return max(0.0, *(bound - e.enumerated for bound in (e.audited.log_bound, e.hybrid.log_bound)))


def exact_search(e: Evidence) -> float:
    """How far the exact search's sample is from the best of all, or its bound from that sample."""
    best, found = e.enumerated, best_sample(e.problem, None, 0, e.monitor, exact=True)
    return max(abs(found.sample.log_value - best), 1 - found.efficiency, found.log_bound - best)
