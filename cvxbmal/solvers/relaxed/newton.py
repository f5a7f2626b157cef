"""A primal-dual barrier method for finite p: the finish for what gradients do slowly.

For a target whose best M is singular, the barrier also picks out the generalised inverse that certifies.
A large p is approached from below, since Φ_p is then nearly kinked.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxbmal.core.criteria.kiefer import Spectrum
from cvxbmal.solvers.relaxed.interior import Interior, Step
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem

# These only tune speed: the gap of each iterate is computed for the true criterion.
# Up to this p, Newton's method needs no approach from below.
EASY_P = 16.0
# A point is centred once a step promises less than this, over p.
_CENTRED = 0.05
# Then p grows, or else the barrier falls, by these factors.
_SHARPENING, _BARRIER_FALL = 3, 10
# The barrier stops where it alone leaves this share of `tol`.
_LEAST_BARRIER = 0.5
# A step goes this share of the way to a bound, and is halved at most so many times.
_TO_BOUND, _MOST_HALVINGS = 0.995, 30
# It must deliver this share of what it promises, less the rounding noise in the merit.
_ARMIJO, _NOISE = 1e-3, 1e-14
# A multiplier is kept above this share of its value on the central path.
_LEAST_MULTIPLIER = 1e-2


def newton_path(sub: Subproblem, point: Interior, spectrum: Spectrum, tol: float) -> Iterator[tuple[Interior, Iterate]]:
    """Yield points on the way to the optimum, each with its iterate."""
    true_p, m = sub.criterion.exponent(math.inf), len(point.slacks) // 2
    p = min(true_p, EASY_P)
    mu, least_mu = float(point.slacks @ point.multipliers) / (2 * m), _LEAST_BARRIER * tol / (2 * m)
    while True:
        state = sub.price(point.u, sub.criterion.from_spectrum(spectrum, p), point.limit_multipliers(sub.region))
        yield point, state

        phi = state.phi
        newton = point.newton_system(spectrum.curvature(sub.factors, p))
        step, centring = newton(phi, mu), (p, mu)
        if p < min(true_p, 1 / (m * mu)):
            if step.gain < _CENTRED / p:
                sharper = min(true_p, _SHARPENING * p)
                step, p = newton(phi + (1 - p / sharper) * spectrum.drift(sub.factors, p), mu), sharper
        elif mu > least_mu and step.gain < min(2 * m * mu, _CENTRED / max(p, 1)):
            mu = max(least_mu, mu / _BARRIER_FALL)
            step = newton(phi, mu)
        found = _line_search(sub, point, spectrum, step, p, mu)
        if found is not None:
            point, spectrum = found
        elif (p, mu) == centring:
            return


def mehrotra_path(
    sub: Subproblem, point: Interior, spectrum: Spectrum, tol: float
) -> Iterator[tuple[Interior, Iterate]]:
    """The same for an easy p, from the centre, by Mehrotra's predictor-corrector. It halves the steps from so far."""
    p = sub.criterion.exponent(math.inf)
    while True:
        state = sub.price(point.u, sub.criterion.from_spectrum(spectrum, p), point.limit_multipliers(sub.region))
        yield point, state

        newton = point.newton_system(features := spectrum.curvature(sub.factors, p))
        step = newton(state.phi, 0.0)
        ahead, now = point.moved(step, *np.minimum(1.0, point.reach(step))), float(point.slacks @ point.multipliers)
        left = max(min(1.0, float(ahead.slacks @ ahead.multipliers) / now) ** 3 * now, _LEAST_BARRIER * tol)
        step = newton(state.phi, left / len(point.slacks) - step.slacks * step.multipliers)
        length, dual = (min(1.0, _TO_BOUND * reach) for reach in point.reach(step))
        # The step goes only so far as the criterion bends by at most twice what the Hessian says.
        before, slope, bend = spectrum.log_mean(p), -state.phi @ step.move, np.square(step.move @ features).sum()
        if not math.isfinite(slope + bend):
            return
        for _ in range(_MOST_HALVINGS):
            trial, allowed = point.moved(step, length, dual), length * (slope + length * bend)
            found = sub.spectrum(trial.u)
            if found is not None and found.log_mean(p) <= before + allowed + _NOISE * (1 + abs(before)):
                break
            length /= 2
        else:
            return
        point, spectrum = trial, found


def _line_search(
    sub: Subproblem, point: Interior, spectrum: Spectrum, step: Step, p: float, mu: float
) -> tuple[Interior, Spectrum] | None:
    def merit(point: Interior, spectrum: Spectrum) -> float:
        return float(spectrum.log_mean(p) - mu * np.log(point.slacks).sum())

    before = merit(point, spectrum)
    length, dual = (min(1.0, _TO_BOUND * reach) for reach in point.reach(step))
    for _ in range(_MOST_HALVINGS):
        trial = point.moved(step, length, dual)
        found = sub.spectrum(trial.u)
        noise = _NOISE * (1 + abs(before))
        if found is not None and merit(trial, found) <= before - length * (step.charge + _ARMIJO * step.gain) + noise:
            return replace(
                trial, multipliers=np.maximum(trial.multipliers, _LEAST_MULTIPLIER * mu / trial.slacks)
            ), found
        length /= 2
    return None
