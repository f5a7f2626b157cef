"""The families that a study can name."""

from cvxbmal.models import glm
from cvxbmal.models.cumulative import Cumulative
from cvxbmal.models.family import Family
from cvxbmal.models.links import link_named
from cvxbmal.models.means import Means
from cvxbmal.models.softmax import Multinomial

BINARY_LINKS = {"logistic": "logit", "probit": "probit", "cloglog": "cloglog"}
NUMERIC: dict[str, type[glm.Glm]] = {"linear": glm.Linear, "poisson": glm.Poisson, "gamma": glm.Gamma}


def family_named(name: str, link: str | None = None, n_levels: int = 2, has_offset: bool = False) -> Family:
    """`link` is an ordinal model's, and `n_levels` counts the categories that have parameters, or a baseline."""
    if name in BINARY_LINKS:
        return glm.Binary(link_named(BINARY_LINKS[name]), has_offset=has_offset)
    if name == "mean":
        return Means(n_levels)
    if name == "ordinal":
        return Cumulative(link_named(link or "logit"), n_levels, has_offset)
    return Multinomial(n_levels) if name == "multinomial" else NUMERIC[name](has_offset=has_offset)
