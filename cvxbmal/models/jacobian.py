"""Numerical derivatives of a user's function of the coefficients."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Floats


def jacobian(function: Callable[[Floats], ArrayLike], theta: Floats, least: Floats | float = 0.0) -> Floats:
    """Return the Jacobian by central differences. Each step is in proportion to |θ_j|, or to `least` if more."""
    sizes = np.maximum(np.abs(theta), least)
    columns = []
    for j, step in enumerate(np.diag(6e-6 * np.where(sizes > 0, sizes, 1.0))):
        high, low = theta + step, theta - step
        width = high[j] - low[j]
        columns.append((np.ravel(function(high)) - np.ravel(function(low))) / width)
    return np.column_stack(columns)
