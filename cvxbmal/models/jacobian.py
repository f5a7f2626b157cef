"""Derivatives of a user's function of the coefficients, at any offset and scale, with an estimate of their error.

Nothing says how far a coefficient may move before the function bends: a peak at day 2,460,015 can be two days wide.
So each step is found by climbing from one too small to register, for as long as the estimates agree better and
better. Climbing down from a large step, as SciPy's `derivative` does, can settle on the flat far side of such a peak.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import EPS, Floats

Function = Callable[[Floats], ArrayLike]

# The ratio of successive steps. With a power of 2, rounding errors would scale with them and pass for agreement.
_RATIO = 3.1
_MOST_STEPS = 150
_EXACT = 1e-13
_SMALLEST_STEP = 1e-45
# Estimates that differ by more than this share are not yet, or no longer, estimates of a derivative.
ROUGH = 1e-3


@dataclass(frozen=True)
class Derivative:
    """The derivative of each of a function's values in one coefficient.

    Attributes:
        step: The step that gave it, or 0 if no step moved the function.
        error: An estimate of its error, as a share of its length.
        bend: The most that extrapolation changed an entry by.
    """

    values: Floats
    step: float
    error: float
    bend: float


def derivative(function: Function, theta: Floats, j: int) -> Derivative:
    """Return the derivative in θ_j at the step where it is most accurate."""
    centre = _values(function, theta)
    finite = np.isfinite(centre)
    noise = EPS * float(np.linalg.norm(centre[finite]))
    best = Derivative(np.where(finite, 0.0, np.nan), 0.0, math.inf, 0.0)
    step, reach = 256 * EPS * abs(theta[j]) or _SMALLEST_STEP, max(abs(theta[j]), 1.0) / EPS
    found: list[Derivative] = []
    narrow = None
    for _ in range(_MOST_STEPS):
        wide = _difference(function, theta, j, step)
        if wide is None or not np.isfinite(wide[finite]).all():  # the edge of the function's domain
            return best if found or narrow is not None else Derivative(np.full(len(centre), np.nan), 0.0, 0.0, 0.0)
        if narrow is None and not wide[finite].any():
            if step > reach:
                break
            step *= _RATIO**4
            continue
        if narrow is not None:
            found = [*found[-2:], _extrapolated(narrow, wide, step)]
        if len(found) == 3:
            below, here, above = (each.values[finite] for each in found)
            spread = max(
                np.linalg.norm(here - below), np.linalg.norm(above - here) / _RATIO**4, noise * _RATIO**2 / step
            )
            error = float(spread / size) if (size := np.linalg.norm(here)) else math.inf
            if error < best.error:
                best = Derivative(found[1].values, found[1].step, error, found[1].bend)
            if best.error < _EXACT or (best.error < ROUGH and error > 30 * best.error):
                break
        narrow, step = wide, step * _RATIO
    return best if best.step else Derivative(best.values, 0.0, 0.0, 0.0)


def derivative_like(known: Derivative, function: Function, theta: Floats, j: int) -> Floats:
    """Return the derivative of other values of the function, at the `known` step if they bend no more sharply."""
    narrow, wide = (
        _difference(function, theta, j, known.step / ratio) if known.step else None for ratio in (_RATIO, 1)
    )
    if narrow is not None and wide is not None:
        found = _extrapolated(narrow, wide, known.step)
        if found.bend <= max(10 * known.bend, 1e-7 * np.abs(known.values).max()):
            return found.values
    return derivative(function, theta, j).values


def _extrapolated(narrow: Floats, wide: Floats, step: float) -> Derivative:
    """Richardson's extrapolation, whose error is of the fourth order in the step."""
    change = (narrow - wide) / (_RATIO**2 - 1)
    return Derivative(narrow + change, step, math.inf, float(np.abs(change).max(initial=0.0)))


def _difference(function: Function, theta: Floats, j: int, step: float) -> Floats | None:
    high, low = theta.copy(), theta.copy()
    high[j] += step
    low[j] -= high[j] - theta[j]
    try:
        with np.errstate(all="ignore"):
            return (_values(function, high) - _values(function, low)) / (high[j] - low[j])
    except (ArithmeticError, ValueError):
        return None


def _values(function: Function, theta: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.array(function(theta.copy()), dtype=np.float64).ravel()
