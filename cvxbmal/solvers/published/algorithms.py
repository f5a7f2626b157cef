"""The paper's Algorithms 2 and 3, to be read beside it. Algorithm 1 is Algorithm 2 for criterion D.

Weights are held as u = n·w, and φ is divided by nΦ, so that Σ (w̃_i − w_i) φ_i / Φ is (ũ − u)·φ.
The steepest gradient (SG) measure ũ is `region.corner(φ)`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.identification import objective_of
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution
from cvxbmal.solvers.relaxed.certify import certify
from cvxbmal.solvers.relaxed.starts import anchored
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem
from cvxbmal.solvers.relaxed.working_set import solve_in_memory

_NO_LIMITS = np.zeros(0)
# Speed: the paper sets no end to its loops, so these do.
_MOST_BOOSTS, _MOST_UPDATES = 2000, 500
# Speed: each update is solved to this share of the precision v.
_UPDATE_PRECISION = 0.1
# Correctness: a start with less whitened information than this in some direction is singular.
_LEAST_INFORMATION = 1e-8


@dataclass(frozen=True)
class Boost:
    """The constants of Algorithm 3's steps 2 and 3, under the paper's names."""

    v0: float = 1e-3
    r: float = 0.25
    u: float = 1e-12


@dataclass(frozen=True)
class Iteration:
    """The state after one step.

    Attributes:
        step: "start", "boost" (Algorithm 3, step 2) or "update" (Algorithm 2, step 2).
        value: Φ_p at the weights.
        excess: Σ w̃_i φ_i / Φ − 1, which the stopping rules compare with v or v0.
        support: How many weights are positive.
    """

    step: str
    value: float
    excess: float
    support: int


def run(
    problem: Problem, v: float, monitor: Monitor, *, boost: Boost | None = None, start: Floats | None = None
) -> tuple[Solution, tuple[Iteration, ...]]:
    """Run Algorithm 3, or Algorithm 2 if there is no `boost`. `start` holds N weights u."""
    if math.isinf(problem.p):
        raise InputError("The paper's algorithms need a finite p, so they leave out E and G: use solver='hybrid'.")
    if problem.limits:
        raise InputError("The paper's algorithms take no constraints: use solver='hybrid'.")
    objective = objective_of(problem, monitor, whole=True)
    rows, whitening = objective.rows, objective.whitening()
    sub = Subproblem.of(objective, whitening, rows)
    history = []
    for step, state in _iterates(sub, _start(sub) if start is None else start[rows.indices], v, boost, monitor):
        value = problem.per_row(state.tangent.log_value)
        history.append(Iteration(step, value, _excess(sub, state), int(np.count_nonzero(state.u))))
        monitor.stepped(step, 1, history[-1].support, state.gap)
        if monitor.out_of_time:
            break
    u = np.zeros(len(problem.pool))
    u[rows.indices] = state.u
    duals = [whitening.T @ state.tangent.B]
    solution = certify(objective, u, v, monitor, duals=duals, gradient=False, iterations=len(history) - 1)
    return solution, tuple(history)


def _iterates(
    sub: Subproblem, u: Floats, v: float, boost: Boost | None, monitor: Monitor
) -> Iterator[tuple[str, Iterate]]:
    """Both stopping rules are the paper's with the inequality mended: stop when Σ w̃ φ < (1 + v) Φ."""
    state = _priced(sub, u)
    yield "start", state
    for _ in range(_MOST_BOOSTS):
        if boost is None or _excess(sub, state) < boost.v0:
            break
        state = _boosted(sub, state, boost)
        yield "boost", state
    for _ in range(_MOST_UPDATES):
        if _excess(sub, state) < v:
            break
        last, state = state, _updated(sub, state, v, monitor)
        yield "update", state
        if state.tangent.log_value >= last.tangent.log_value and state.gap >= last.gap:
            break


def _start(sub: Subproblem) -> Floats:
    """Return the SG measure of the uniform measure, mixed with a few other rows if ties make it singular."""
    phi = _priced(sub, sub.region.centre()).phi
    u = sub.region.corner(phi)
    return u if sub.exceeds(u, _LEAST_INFORMATION) else anchored(sub, phi, len(u))


def _excess(sub: Subproblem, state: Iterate) -> float:
    return sub.region.dual_value(state.phi, state.level) - float(state.u @ state.phi)


def _boosted(sub: Subproblem, state: Iterate, boost: Boost) -> Iterate:
    """Move towards the SG measure by α = min[r, max(0, −η / (τ + u))], here with Φ divided out."""
    direction = sub.region.corner(state.phi) - state.u
    moved, spectrum = np.flatnonzero(direction), sub.spectrum(state.u)
    if spectrum is None:
        return state
    eta = -float(direction @ state.phi)
    features = spectrum.curvature(sub.factors[moved], sub.criterion.exponent(math.inf))
    tau = eta**2 + float(np.square(direction[moved] @ features).sum())
    guard = math.exp(min(0.0, math.log(boost.u / sub.region.total) - state.tangent.log_value))
    return _priced(sub, state.u + min(boost.r, max(0.0, -eta / (tau + guard))) * direction)


def _updated(sub: Subproblem, state: Iterate, v: float, monitor: Monitor) -> Iterate:
    """Hold the rows T₁ and T₂, where w and its SG measure share a bound, and minimise over the others."""
    steepest = sub.region.corner(state.phi)
    held = (state.u == steepest) & ((steepest == 0) | (steepest == sub.region.caps))
    free, u = np.flatnonzero(~held), state.u.copy()
    best = solve_in_memory(
        sub.restricted(free, u), u[free], _NO_LIMITS, state.phi[free], _UPDATE_PRECISION * v, monitor
    )
    u[free] = best.u
    return sub.price(u, best.tangent, _NO_LIMITS)


def _priced(sub: Subproblem, u: Floats) -> Iterate:
    tangent = sub.evaluate(u)
    if tangent is None:
        raise InputError("The algorithm needs M(w) > 0, but the weights are singular: start from other weights.")
    return sub.price(u, tangent, _NO_LIMITS)
