"""A primal-dual barrier method for finite p: the finish for what gradients do slowly.

For a target whose best M is singular, the barrier also picks out the generalised inverse that certifies.
A large p is approached from below, since Φ_p is then nearly kinked.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.kiefer import Spectrum, log_power_mean
from cvxbmal.solvers.relaxed.interior import Interior, Step
from cvxbmal.solvers.relaxed.subproblem import Iterate, Subproblem

_EASY_P = 16.0


def newton_path(sub: Subproblem, point: Interior, spectrum: Spectrum, tol: float) -> Iterator[tuple[Interior, Iterate]]:
    """Yield points on the way to the optimum, each with its iterate."""
    true_p, m = sub.criterion.p, len(point.slacks) // 2
    p = min(true_p, _EASY_P)
    mu, least_mu = float(point.slacks @ point.multipliers) / (2 * m), tol / (4 * m)
    while True:
        state = sub.price(point.u, sub.criterion.from_spectrum(spectrum, p), point.limit_multipliers(sub.region))
        yield point, state

        phi = state.phi
        newton = point.newton_system(spectrum.curvature(sub.factors, p))
        step, centring = newton(phi, mu), (p, mu)
        if p < min(true_p, 1 / (m * mu)):
            if step.gain < 0.05 / p:
                sharper = min(true_p, 3 * p)
                step, p = newton(phi + (1 - p / sharper) * _drift(sub, spectrum, p), mu), sharper
        elif mu > least_mu and step.gain < min(2 * m * mu, 0.05 / max(p, 1)):
            mu = max(least_mu, mu / 10)
            step = newton(phi, mu)
        found = _line_search(sub, point, spectrum, step, p, mu)
        if found is not None:
            point, spectrum = found
        elif (p, mu) == centring:
            return


def _drift(sub: Subproblem, spectrum: Spectrum, p: float) -> Floats:
    """Return ∂φ/∂log p. The path is nearly straight in 1/p, so this tangent follows it well."""
    log_z = np.maximum(spectrum.log_shares(p), -400)
    z = np.exp(log_z)
    along = np.square(sub.factors @ spectrum.U[:, : len(z)]).sum(axis=1)
    return along @ (z * (log_z - z @ log_z))


def _line_search(
    sub: Subproblem, point: Interior, spectrum: Spectrum, step: Step, p: float, mu: float
) -> tuple[Interior, Spectrum] | None:
    def merit(point: Interior, spectrum: Spectrum) -> float:
        return float(log_power_mean(spectrum.logs, p) - mu * np.log(point.slacks).sum())

    before = merit(point, spectrum)
    length, dual = (min(1.0, 0.995 * reach) for reach in point.reach(step))
    for _ in range(30):
        trial = point.moved(step, length, dual)
        found = sub.spectrum(trial.u)
        noise = 1e-14 * (1 + abs(before))
        if found is not None and merit(trial, found) <= before - length * (step.charge + 1e-3 * step.gain) + noise:
            return replace(trial, multipliers=np.maximum(trial.multipliers, 1e-2 * mu / trial.slacks)), found
        length /= 2
    return None
