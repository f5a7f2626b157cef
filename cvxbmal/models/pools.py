"""The public function of each model."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Floats, finite_array
from cvxbmal.core.errors import InputError
from cvxbmal.core.mapped import MappedPool
from cvxbmal.core.pool import Pool, as_pool
from cvxbmal.models import glm
from cvxbmal.models.cumulative import Cumulative
from cvxbmal.models.family import Family
from cvxbmal.models.jacobian import jacobian
from cvxbmal.models.links import link_named
from cvxbmal.models.softmax import Multinomial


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
    theta = np.atleast_1d(finite_array(coefficients, "coefficients"))
    return MappedPool(_rows(X), lambda block: jacobian(lambda at: mean(at, block), theta))


def custom(coefficients: ArrayLike, X: ArrayLike, factors: Callable[[Floats, Floats], ArrayLike]) -> Pool:
    """Any model, given `factors(coefficients, X)`.

    For m rows of X it returns F with shape (m, p) or (m, r, p), such that F_iᵀ F_i is row i's information.
    """
    return MappedPool(_rows(X), partial(factors, finite_array(coefficients, "coefficients")))


def _rows(X: ArrayLike) -> Pool:
    rows = as_pool(X)
    if rows.shape[1] != 1:
        raise InputError(f"X must have shape (N, k), but has {rows.shape}.")
    return rows


def _pool(family: Family, coefficients: ArrayLike, X: ArrayLike) -> Pool:
    rows, theta = _rows(X), finite_array(coefficients, "coefficients")
    if theta.shape != rows.shape[2:]:
        raise InputError(f"coefficients must have shape {rows.shape[2:]}, one a column of X, but has {theta.shape}.")
    return MappedPool(rows, partial(family.factors, theta)) if family.is_local else rows
