"""Models on arrays: coefficients and a model matrix X (N, k) in, a `Pool` out.

The factors are computed from X a block at a time, whenever they are needed, and never stored.
"""

from cvxbmal.models.pools import (
    cloglog,
    custom,
    gamma,
    linear,
    logistic,
    multinomial,
    nonlinear,
    ordinal,
    poisson,
    probit,
)

__all__ = [
    "cloglog",
    "custom",
    "gamma",
    "linear",
    "logistic",
    "multinomial",
    "nonlinear",
    "ordinal",
    "poisson",
    "probit",
]
