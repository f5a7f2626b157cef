"""The distributions behind binary and ordinal links, in logarithms so that their tails keep their digits."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError, suggest
from cvxbmal.core.names import LINKS

Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Link:
    """A distribution F with density f.

    Attributes:
        slope: f′ / f.
        quantile: The link function itself.
    """

    log_cdf: Function
    log_sf: Function
    log_pdf: Function
    slope: Function
    quantile: Function

    def mirrored(self) -> "Link":
        return Link(
            lambda t: self.log_sf(-t),
            lambda t: self.log_cdf(-t),
            lambda t: self.log_pdf(-t),
            lambda t: -self.slope(-t),
            lambda p: -self.quantile(1 - p),
        )


def _symmetric(log_cdf: Function, log_pdf: Function, slope: Function, quantile: Function) -> Link:
    return Link(log_cdf, lambda t: log_cdf(-t), log_pdf, slope, quantile)


def _exp(t: Floats) -> Floats:
    return np.exp(np.minimum(t, 300.0))


def _log_logistic(t: Floats) -> Floats:
    return np.minimum(t, 0.0) - np.log1p(np.exp(-np.abs(t)))


_CLOGLOG = Link(
    lambda t: np.log(-np.expm1(-_exp(np.maximum(t, -40.0)))) + np.minimum(t + 40, 0.0),
    lambda t: -_exp(t),
    lambda t: np.minimum(t, 300.0) - _exp(t),
    lambda t: 1 - _exp(t),
    lambda p: np.log(-np.log1p(-p)),
)
_LINKS = {
    "logit": _symmetric(
        _log_logistic,
        lambda t: 2 * _log_logistic(np.abs(t)) - np.abs(t),
        lambda t: -np.tanh(t / 2),
        scipy.special.logit,
    ),
    "probit": _symmetric(
        scipy.special.log_ndtr, lambda t: -(t * t + math.log(2 * math.pi)) / 2, np.negative, scipy.special.ndtri
    ),
    "cloglog": _CLOGLOG,
    "loglog": _CLOGLOG.mirrored(),
    "cauchit": _symmetric(
        lambda t: np.log(np.arctan2(1.0, -t) / math.pi),
        lambda t: -np.log1p(t * t) - math.log(math.pi),
        lambda t: -2 * t / (1 + t * t),
        lambda p: np.tan(math.pi * (p - 0.5)),
    ),
}


def link_named(name: str) -> Link:
    if name not in LINKS:
        raise InputError(f"Unknown link {name!r}. {suggest(str(name), LINKS)}")
    return _LINKS[name]
