"""The public function of each model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Floats, finite_array
from cvxbmal.core.errors import InputError
from cvxbmal.core.pools.mapped import MappedPool
from cvxbmal.core.pools.pool import Pool, as_pool, require_one_model
from cvxbmal.models import glm
from cvxbmal.models.cumulative import Cumulative
from cvxbmal.models.family import Family
from cvxbmal.models.jacobian import ROUGH, derivative, derivative_like
from cvxbmal.models.links import link_named
from cvxbmal.models.softmax import Multinomial

_TRIAL_ROWS = 4096


def linear(coefficients: ArrayLike, X: ArrayLike) -> Pool:
    """Least squares. The pool is X itself, whatever the coefficients."""
    return _pool(glm.Linear(), coefficients, X)


def logistic(coefficients: ArrayLike, X: ArrayLike) -> Pool:
    """A binary response with the logit link."""
    return _pool(glm.Binary(link_named("logit")), coefficients, X)


def probit(coefficients: ArrayLike, X: ArrayLike) -> Pool:
    """A binary response with the probit link."""
    return _pool(glm.Binary(link_named("probit")), coefficients, X)


def cloglog(coefficients: ArrayLike, X: ArrayLike) -> Pool:
    """A binary response with the complementary log-log link."""
    return _pool(glm.Binary(link_named("cloglog")), coefficients, X)


def poisson(coefficients: ArrayLike, X: ArrayLike) -> Pool:
    """Counts, with the log link."""
    return _pool(glm.Poisson(), coefficients, X)


def gamma(coefficients: ArrayLike, X: ArrayLike) -> Pool:
    """A positive response with the log link. The pool is X itself, whatever the coefficients."""
    return _pool(glm.Gamma(), coefficients, X)


def ordinal(coefficients: ArrayLike, X: ArrayLike, *, link: str = "logit") -> Pool:
    """P(y ≤ j) = F(θ_j − x·β), for an X with no intercept. The coefficients are β, then the rising θ_j.

    `link` is "logit", "probit", "cloglog", "loglog" or "cauchit". For β alone, pass the target np.eye(k, k + J − 1).
    """
    rows, theta = _rows(X), finite_array(coefficients, "coefficients")
    k = rows.shape[2]
    if theta.ndim != 1 or len(theta) <= k or np.any(np.diff(theta[k:]) <= 0):
        raise InputError(f"coefficients must be {k} slopes, one for each column of X, then rising thresholds.")
    family = Cumulative(link_named(link), len(theta) - k + 1)
    return MappedPool(rows, lambda block: family.factors(theta, np.column_stack([np.ones(len(block)), block])))


def multinomial(coefficients: ArrayLike, X: ArrayLike) -> Pool:
    """The multinomial logit. The coefficients (J − 1, k) have a row for each category but the first."""
    rows, theta = _rows(X), finite_array(coefficients, "coefficients")
    k = rows.shape[2]
    if theta.shape[1:] not in ((), (k,)) or not theta.size or theta.size % k:
        raise InputError(f"coefficients must have shape (categories − 1, {k}) to match X, but has {theta.shape}.")
    return MappedPool(rows, partial(Multinomial(theta.size // k + 1).factors, theta.ravel()))


def nonlinear(coefficients: ArrayLike, X: ArrayLike, mean: Callable[[Floats, Floats], ArrayLike]) -> Pool:
    """Least squares for the curve `mean(coefficients, X)`, which is differentiated numerically."""
    theta, rows = np.atleast_1d(finite_array(coefficients, "coefficients")), _rows(X)
    sample = rows.take(rows.even_sample(_TRIAL_ROWS))[:, 0]
    sample.flags.writeable = False
    known = [derivative(lambda at: mean(at, sample), theta, j) for j in range(len(theta))]
    for j in (j for j, each in enumerate(known) if each.error > ROUGH):
        raise InputError(
            f"The mean has no usable derivative in coefficient {j}: it jumps there, or its change is lost in rounding. "
            "Smooth it, take any large constant out of it, or give the derivatives to models.custom."
        )

    def factors(block: Floats) -> Floats:
        columns = [derivative_like(each, lambda at: mean(at, block), theta, j) for j, each in enumerate(known)]
        return np.column_stack(columns)

    return MappedPool(rows, factors, error=4 * max(each.error for each in known))


def custom(coefficients: ArrayLike, X: ArrayLike, factors: Callable[[Floats, Floats], ArrayLike]) -> Pool:
    """Any model, given `factors(coefficients, X)`.

    For m rows of X it returns F with shape (m, p) or (m, r, p), such that F_iᵀ F_i is row i's information.
    """
    return MappedPool(_rows(X), partial(factors, finite_array(coefficients, "coefficients")))


def _rows(X: ArrayLike) -> Pool:
    rows = require_one_model(as_pool(X), "A model")
    if rows.shape[1] != 1:
        raise InputError(f"X must have shape (N, k), but has {rows.shape}.")
    return rows


def _by_column(coefficients: Any, X: Any) -> Any:
    """Return a Series of coefficients in the order of a frame's columns, if it is indexed by their names."""
    if hasattr(coefficients, "loc") and hasattr(X, "columns") and set(coefficients.index) == set(X.columns):
        return coefficients.loc[list(X.columns)] if coefficients.index.is_unique else coefficients
    return coefficients


def _pool(family: Family, coefficients: ArrayLike, X: ArrayLike) -> Pool:
    rows, theta = _rows(X), finite_array(_by_column(coefficients, X), "coefficients")
    if theta.shape != rows.shape[2:]:
        raise InputError(f"coefficients must have shape {rows.shape[2:]}, one a column of X, but has {theta.shape}.")
    return MappedPool(rows, partial(family.factors, theta)) if family.is_local else rows
