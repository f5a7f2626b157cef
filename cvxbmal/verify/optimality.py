"""The paper's results on Φ_p. Each residual is a share of the value: a gain that is still to be had."""

import math

import numpy as np

from cvxbmal.core.arrays import Floats, largest
from cvxbmal.core.linalg.information import information, sensitivity, transform
from cvxbmal.core.pools.scans import all_sensitivities
from cvxbmal.verify.evidence import Evidence, History, Skip


def complementarity(u: Floats, phi: Floats, c: float, caps: Floats | float = 1.0) -> float:
    """Return the most that one row would gain by going to 0 if its φ is below c, or to its cap if above."""
    return float(np.maximum(u * (c - phi), (caps - u) * (phi - c)).max(initial=0.0))


def disorder(u: Floats, phi: Floats) -> float:
    """Return the gain from sorting the weights into the order of φ, which is 0 only if they are in it."""
    return max(0.0, float(np.sort(u) @ np.sort(phi) - u @ phi))


def equivalence(e: Evidence) -> float:
    """Theorem 4 (i). Without a gradient it is the dual-matrix form: floor / max Σ w′ φ = Φ."""
    return abs(e.audited.log_value - e.audited.log_bound)


def ordering(e: Evidence) -> float:
    """Theorem 4 (ii)."""
    return disorder(e.u[e.open], e.scores)


def trichotomy(e: Evidence) -> float:
    """Corollary 2. Under limits, each row's threshold is shifted by what they charge it."""
    return complementarity(e.u[e.open], e.scores, e.audited.threshold, e.region.caps)


def slackness(e: Evidence) -> float:
    """Only a limit that binds has a multiplier."""
    if not e.problem.limits:
        raise Skip("there are no constraints")
    return abs(e.region.allowance(e.audited.multipliers) - float(e.u[e.open] @ (e.phi[e.open] - e.scores)))


def leverage_equivalence(e: Evidence) -> float:
    """Theorem 3 (i): the maximum of tr(M(w)⁻¹ M(w′)) is k."""
    return abs(e.region.maximum(_leverages(e)) - 1)


def leverage_ordering(e: Evidence) -> float:
    """Theorem 3 (ii)."""
    return disorder(e.u[e.open], _leverages(e))


def leverage_trichotomy(e: Evidence) -> float:
    """Corollary 1."""
    scores = _leverages(e)
    return complementarity(e.u[e.open], scores, e.region.threshold(scores), e.region.caps)


def _leverages(e: Evidence) -> Floats:
    """Return x_iᵀ M(w)⁻¹ x_i / nk, straight from the definition."""
    e.require_plain_d()
    inverse = np.linalg.inv(e.M) / len(e.M)

    def visit(_: range, factors: Floats) -> Floats:
        whitened = e.whitening.whiten(factors)
        return np.einsum("ira,ira->i", transform(whitened, inverse), whitened)

    return np.concatenate(list(e.problem.pool.scan(visit)))[e.open]


def kiefer_wolfowitz(e: Evidence) -> float:
    """With no caps, the same weights are best for D and G, and their largest variance is the number of parameters."""
    misses, volumes = [], []
    for solution in e.uncapped:
        inverse = np.linalg.inv(information(e.whitening.whiten(solution.rows.factors), solution.u))
        variances = all_sensitivities(e.problem.pool, e.whitening.T @ np.linalg.cholesky(inverse))
        misses += [abs(variances.max() / len(inverse) - 1)]
        volumes += [np.linalg.slogdet(inverse)[1] / len(inverse)]
    return float(max(*misses, np.ptp(volumes), abs(math.exp(e.uncapped[1].log_bound) / len(inverse) - 1)))


def convexity(e: Evidence) -> float:
    """Lemma 1: on lines from w to other measures, Φ lies above its tangent and below its chord."""
    e.require_smooth()
    rng, u, phi = np.random.default_rng(0), e.u[e.open], e.phi[e.open]
    worst, steps = 0.0, np.array([1e-3, 0.1, 0.5, 0.9])
    for scores in (phi, -phi, *(rng.random(len(u)) for _ in range(3))):
        other = np.zeros(len(e.u))
        other[e.open] = e.region.corner(scores)
        change = e.information(other) - e.M
        ratios = np.exp(np.array([_log_value(e, e.M + step * change) for step in steps]) - _log_value(e, e.M))
        tangent, chord = 1 - steps * ((other - e.u) @ e.phi), 1 + steps / steps[-1] * (ratios[-1] - 1)
        worst = max(worst, (tangent - ratios).max(), (ratios - chord).max())
    return worst


def finite_differences(e: Evidence) -> float:
    """The derivative of Φ in w_i is −φ_i. The error is relative to the row's leverage, which bounds φ_i."""
    e.require_smooth()
    rows = np.union1d(largest(e.phi, 5), np.linspace(0, len(e.u) - 1, 15).astype(np.intp))
    factors = e.whitening.whiten(e.problem.pool.take(rows))
    criterion = e.whitening.criterion
    leverages = sensitivity(factors, np.linalg.cholesky(np.linalg.inv(e.M + criterion.padding())))
    worst, h = 0.0, 1e-5
    for own, phi, leverage in zip(criterion.informations(factors), e.phi[rows], leverages, strict=True):
        if leverage > 0:
            change = h / leverage * own
            slope = (_log_value(e, e.M + change) - _log_value(e, e.M - change)) / (2 * h)
            worst = max(worst, abs(slope + phi / leverage))
    return worst


def _log_value(e: Evidence, M: Floats) -> float:
    tangent = e.whitening.criterion.evaluate(M)
    return math.inf if tangent is None else tangent.log_value


def algorithm2_converges(e: Evidence) -> float:
    """Theorem 5."""
    return _descent(e, e.algorithm2[1])


def algorithm3_converges(e: Evidence) -> float:
    """Corollary 3. The boosting steps come before Algorithm 2, and need not descend."""
    return _descent(e, e.algorithm3[1])


def _descent(e: Evidence, history: History) -> float:
    """Return the largest rise in value at an update, or the distance of the last value from the weights'."""
    logs = np.log([iteration.value / e.problem.n for iteration in history])
    rises = np.diff(logs)[[iteration.step == "update" for iteration in history[1:]]]
    return float(max(rises.max(initial=0.0), abs(logs[-1] - e.audited.log_value)))
