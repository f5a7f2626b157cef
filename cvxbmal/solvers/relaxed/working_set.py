"""The paper's Algorithm 2 with a wider free set, on rows that are in memory.

Rows far above the threshold keep their cap and rows far below it stay at zero. Only a band around it
is optimised, by gradient steps while they pay and by an interior-point method after that.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Bools, Floats, Ints, largest
from cvxbmal.core.criteria.kiefer import FEW_FEATURES
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.relaxed.gradient import projected_gradient
from cvxbmal.solvers.relaxed.second_order import interior_point
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem, fractional

# Correctness: weights are rounded to whole rows only if that keeps the total and the limits within this share.
_EXACT = 1e-13

# The rest only tune speed: the gap is always that of all the rows.
# Gradient steps see p lowered to this, and then aim no closer than this gap.
_SMOOTH_P, _SMOOTHED_GAP = 8.0, 1e-3
# A long list is first solved on twice the rows needed, and this many more for each parameter.
_CORE_PER_PARAMETER = 100
# The band on each side of the threshold has this many rows, and this many more for each parameter.
_BAND, _BAND_PER_PARAMETER = 60, 12
# For many parameters, the core has at most the first of these more, and the band the second beyond the rows needed.
_MOST_CORE, _MOST_BAND = 5000, 600
# A round aims at this share of the goal, or at cutting the gap by these factors, whichever is easier.
_AIM, _GRADIENT_FALL, _INTERIOR_FALL = 0.8, 10, 100
# The interior-point method takes over when a round of gradient steps misses its aim, or after so many rounds.
_MOST_GRADIENT_ROUNDS = 50
# An interior-point solve takes about so many steps.
_NEWTON_STEPS = 15
# The fixed costs, in multiplications, of a Newton step for each row and feature, of a whole one, and of a gradient
# step.
_FEATURE_OVERHEAD, _NEWTON_OVERHEAD, _GRADIENT_OVERHEAD = 100, 1e7, 4e6
# That of a Newton step's spectra, for each of d³.
_SPECTRUM_COST = 30
# With so many features and a gap of this or more, gradient steps at these rising p cost less than Newton's do.
_MANY_FEATURES, _LOOSE_GAP, _SHARPER_P = 400, 1e-3, (32.0, 128.0, 512.0, 2048.0)
# The interior-point rounds end after so many, or after more than so many that gain little.
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 100, 2
# The free set is pruned each time that the gap has fallen by this factor.
_PRUNING_FALL = 3
# Weights within this of whole rows are tried as such.
_NEARLY_WHOLE = 1e-2
# Fractional weights are polished from a barrier of this gap, to this share of `tol`.
_POLISH_GAP, _POLISH_SHARE = 1e-4, 0.05


def solve_in_memory(
    sub: Subproblem, u: Floats, multipliers: Floats, phi: Floats, tol: float, monitor: Monitor
) -> Iterate:
    """Improve the nonsingular weights u until the gap on these rows is within `tol`, or it stalls.

    A long list of rows is first solved on its best part, as judged by `phi`, which is often enough.
    """
    size, iterations = 2 * sub.region.rows_needed + min(_CORE_PER_PARAMETER * sub.size, _MOST_CORE), 0
    if 2 * size < len(u):
        core = u > 0
        core[largest(sub.region.shifted(phi, multipliers), size)] = True
        rows = np.flatnonzero(core)
        part = first_order(sub.restricted(rows, u), u[rows], multipliers, tol, monitor)
        u, multipliers, iterations = _merged(u, rows, part.u), part.multipliers, part.iterations
        state = sub.price(u, part.tangent, multipliers)
    if not iterations or state.gap > max(tol, 2 * part.gap):
        state = first_order(sub, u, multipliers, tol, monitor)
    for p in _SHARPER_P if tol >= _LOOSE_GAP and sub.criterion.n_features >= _MANY_FEATURES else ():
        if state.gap > tol and sub.criterion.is_sharper_than(p / 4):
            iterations += state.iterations
            state = first_order(sub, state.u, state.multipliers, max(tol / 2, state.gap / 8), monitor, p)
    state = replace(state, iterations=iterations + state.iterations)
    return state if state.gap <= tol else _second_order(sub, state, tol, monitor)


def first_order(
    sub: Subproblem, u: Floats, multipliers: Floats, tol: float, monitor: Monitor, most_p: float = _SMOOTH_P
) -> Iterate:
    """Take gradient steps on a band of rows, until the gap on all is within `tol` or they no longer pay."""
    smooth = replace(sub, criterion=sub.criterion.smoothed(most_p))
    sharp = sub.criterion.is_sharper_than(most_p)
    goal = max(tol, _SMOOTHED_GAP) if sharp else tol
    tangent = smooth.evaluate(u)
    if tangent is None:
        raise np.linalg.LinAlgError("The starting weights are singular.")
    state, iterations = smooth.price(u, tangent, multipliers), 0
    for _ in range(_MOST_GRADIENT_ROUNDS):
        if state.gap <= goal or monitor.out_of_time:
            break
        free = np.flatnonzero(_free_rows(sub, state))
        # While rows outside the band may still be wanted, an accurate solve inside it is wasted.
        aim = max(_AIM * goal, min(state.gap / _GRADIENT_FALL, state.gap**2))
        most = _affordable_steps(sub, len(free))
        step = projected_gradient(
            smooth.restricted(free, state.u), state.u[free], state.multipliers, aim, most, monitor
        )
        if step is None:
            break
        state = smooth.price(_merged(state.u, free, step.u), step.tangent, step.multipliers)
        iterations += step.iterations
        monitor.stepped("gradient", step.iterations, len(free), state.gap)
        if step.gap > aim:
            break
    if sharp and (spectrum := sub.spectrum(state.u)) is not None:
        p = sub.criterion.exponent(most_p if sub.region.has_room else np.inf)
        state = sub.price(state.u, sub.criterion.from_spectrum(spectrum, p), state.multipliers)
    return replace(state, iterations=iterations)


def _second_order(sub: Subproblem, state: Iterate, tol: float, monitor: Monitor) -> Iterate:
    free, iterations = np.zeros(len(state.u), dtype=bool), state.iterations
    best = state = _with_best_multipliers(sub, state)
    pruned_at, idle = np.inf, 0
    for _ in range(_MOST_ROUNDS):
        if state.gap <= tol or idle > _MOST_IDLE_ROUNDS or monitor.out_of_time:
            break
        wanted = _free_rows(sub, state)
        if state.gap < pruned_at / _PRUNING_FALL:  # between such gains the free set only grows, so it cannot cycle
            pruned_at, free = state.gap, wanted
            free[largest(np.where(state.snapped == 0, state.u, 0.0), 2 * sub.size)] = True
        elif not (wanted & ~free).any():
            idle += 1
        free = free | wanted
        chosen = np.flatnonzero(free)
        u = _settled(sub, state, chosen)
        aim = max(tol / 2, min(state.gap / _INTERIOR_FALL, state.gap**2))
        step = interior_point(sub.restricted(chosen, u), u[chosen], state.gap, aim, monitor)
        if step is None:  # a singular optimum leans on rows that were just dropped
            free, pruned_at, idle = free | fractional(state.u, sub.region.caps), 0.0, idle + 1
            continue
        iterations += step.iterations
        state = sub.price(_merged(u, chosen, step.u), step.tangent, step.multipliers, _merged(u, chosen, step.snapped))
        state = _with_best_multipliers(sub, state)
        monitor.stepped("interior", step.iterations, len(chosen), state.gap)
        idle = 0 if state.gap < best.gap / 2 else idle + (step.gap > max(aim, state.gap / 2))
        best = state if state.gap < best.gap else best
    return replace(best, iterations=iterations)


def _with_best_multipliers(sub: Subproblem, state: Iterate) -> Iterate:
    """The free rows need not fix the multipliers. A linear programme does, and makes the gap exact."""
    multipliers = sub.region.best_multipliers(state.phi, state.u, state.multipliers)
    if multipliers is state.multipliers:
        return state
    return sub.repriced(state.u, state.snapped, state.tangent, state.phi, multipliers)


def _settled(sub: Subproblem, state: Iterate, free: Ints) -> Floats:
    """Return feasible weights that are snapped outside `free`, where there are such."""
    u = state.snapped.copy()
    u[free] = 0.0
    left = sub.region.total - u.sum()
    if not 0 < left < sub.region.caps[free].sum():
        return state.u
    found = sub.region.restricted(free, u).nearest(state.u[free], 0 * state.multipliers)
    return state.u if found is None else _merged(u, free, found[0])


def _merged(u: Floats, free: Ints, part: Floats) -> Floats:
    merged = u.copy()
    merged[free] = part
    return merged


def _affordable_steps(sub: Subproblem, m: int) -> int:
    """Return about how many gradient steps on m rows cost as much as an interior-point solve."""
    d, blocks, entries = sub.size, sub.base.size // sub.size**2, m * sub.factors.shape[1]
    features = min(sub.criterion.n_features, blocks * max(FEW_FEATURES, 2 * entries))
    newton_step = m * features * (min(m, features) + _FEATURE_OVERHEAD) + _NEWTON_OVERHEAD + _SPECTRUM_COST * d**3
    gradient_step = 4 * entries * sub.base.size + _GRADIENT_OVERHEAD
    return int(_NEWTON_STEPS * newton_step / gradient_step)


def _free_rows(sub: Subproblem, state: Iterate) -> Bools:
    """Return the fractional rows, those on the wrong side of the threshold, and a band on each side."""
    caps, u, phi = sub.region.caps, state.snapped, state.scores
    free = fractional(u, caps)
    full = np.flatnonzero(u >= caps)
    width = _BAND + min(_BAND_PER_PARAMETER * sub.size, _MOST_BAND + sub.region.rows_needed)
    width += 2 * (sub.region.n_limits + int(np.count_nonzero(phi[full] < state.level)))
    free[full[largest(-phi[full], width)]] = True
    free[largest(np.where(u > 0, -np.inf, phi), width)] = True
    return free


def tidied(sub: Subproblem, state: Iterate, tol: float, monitor: Monitor) -> Iterator[Floats]:
    """Yield versions of the solution with exact zeros and caps, which a barrier never gives."""
    if state.snapped is state.u:
        return
    region = sub.region
    free = np.flatnonzero(fractional(state.snapped, region.caps))
    whole = np.where(2 * state.u > region.caps, region.caps, 0.0)
    near = abs(whole.sum() - region.total) <= _EXACT * region.total and np.abs(whole - state.u).max() < _NEARLY_WHOLE
    if near and region.violation(whole) <= _EXACT:
        yield whole
    u = _settled(sub, state, free)
    if u is state.u:
        return
    yield u
    polished = interior_point(sub.restricted(free, u), u[free], _POLISH_GAP, _POLISH_SHARE * tol, monitor)
    if polished is not None:
        yield _merged(u, free, polished.u)
