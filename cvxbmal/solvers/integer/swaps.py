"""Estimates of what swapping one row of a sample for another does to log Φ, for many pairs at once."""

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.kiefer import Criterion
from cvxbmal.core.linalg.information import flat


def has_closed_form(criterion: Criterion, rank: int) -> bool:
    return rank == 1 and (criterion.p in (0, 1) or len(criterion.K) == 1)


def exact_changes(criterion: Criterion, whitener: Floats, B: Floats, leaving: Floats, entering: Floats) -> Floats:
    """Return the change for each (leaving, entering) pair of rank-one rows under D or A, by Woodbury."""
    out, into = flat(leaving), flat(entering)
    q = len(criterion.K)
    with np.errstate(all="ignore"):
        b, a, cross, volume = _determinant_ratios(out @ whitener, into @ whitener)
        if criterion.p == 0 and criterion.is_full:
            changes = np.log(volume) / -q
        elif criterion.p == 0:
            nuisance = criterion.spectrum(whitener).U[:, q:]
            changes = np.log(_determinant_ratios(out @ nuisance, into @ nuisance)[3] / volume) / q
        else:
            phi_out, phi_in, phi_cross = _products(out @ B, into @ B)
            changes = np.log1p(((1 + a) * phi_out - (1 - b) * phi_in - 2 * cross * phi_cross) / volume)
    changes[~(volume > 0) | ~np.isfinite(changes)] = np.inf
    return changes


def _products(out: Floats, into: Floats) -> tuple[Floats, Floats, Floats]:
    return np.vecdot(out, out)[:, None], np.vecdot(into, into), out @ into.T


def _determinant_ratios(out: Floats, into: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    b, a, cross = _products(out, into)
    return b, a, cross, (1 - b) * (1 + a) + cross * cross


def quadratic_changes(
    criterion: Criterion, whitener: Floats, leaving: Floats, entering: Floats, slopes: Floats
) -> Floats:
    """Return the second-order estimate for any p and rank, given the first-order one, `slopes`."""
    features = criterion.spectrum(whitener).curvature(np.concatenate([leaving, entering]), criterion.p)
    b, a, cross = _products(features[: len(leaving)], features[len(leaving) :])
    return slopes + (a + b) / 2 - cross
