"""The dual bound: a number that no feasible weights, and so no sample, can beat.

A tangent gives B and a floor with Φ(M') ≥ floor / tr(Bᵀ M' B) for every M'. The denominator is
linear in the weights, so its maximum over the feasible set bounds Φ from below. Nothing is assumed
about where B came from, which is why the bound survives a loose tolerance or a time limit.
"""

import math

import numpy as np

from cvxbmal.core.arrays import Floats


def gap(log_lower: float, log_upper: float) -> float:
    """Return 1 − lower / upper."""
    return max(0.0, -math.expm1(min(0.0, log_lower - log_upper)))


def stretch(scanned: Floats, B: Floats, slack: float) -> float:
    """Return ρ such that ‖f B‖² ≤ ρ ‖f scanned‖² for every row f, or inf if there may be none.

    With it, a ceiling from a scan with one matrix also covers another, and no new scan is needed.
    """
    if scanned.shape[-2] != scanned.shape[-1]:
        return math.inf
    left, singular, _ = np.linalg.svd(scanned)
    if np.any(singular[..., -1] <= 1e-6 * singular[..., 0]):
        return math.inf
    rounding = 1 + 4 * slack * singular[..., 0] / singular[..., -1]
    return float(np.max(rounding * np.linalg.matrix_norm(left.mT @ B / singular[..., None], ord=2) ** 2))
