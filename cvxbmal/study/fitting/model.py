"""The working model: a family at some coefficients."""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.models.cumulative import Cumulative
from cvxbmal.models.family import Family
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.dtypes import as_text


@dataclass(frozen=True)
class Model:
    """A family with coefficients θ in the user's units. `parameters` gives each one's name and column of X."""

    family: Family
    parameters: list[tuple[str, int]]
    theta: Floats
    dispersion: float = 1.0

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.parameters]

    def factors(self, X: Floats) -> Floats:
        """Return the factors of these rows' information."""
        factors = self.family.factors(self.theta, X) if len(X) else np.zeros((0, 1, len(self.theta)))
        if isinstance(self.family, Cumulative):  # a row that lacks a predictor is zero, and must say nothing
            factors[X[:, 0] == 0] = 0.0
        return factors


def blank_model(sample: Sample) -> Model:
    """Return the model with its names and zero coefficients. It has the given levels, or else two."""
    if sample.response.name == "mean":
        return _blank_means(sample)
    levels = list(map(as_text, sample.response.levels or ()))
    family = sample.response.family(max(2, len(levels)))
    parameters = family.parameters(sample.matrix.names, levels or ["first", "second"])
    return Model(family, parameters, np.zeros(len(parameters)))


def _blank_means(sample: Sample) -> Model:
    """Until there are labels, a mean is taken to be a share of one half, whose variance is the largest."""
    y, levels = sample.coded
    family = sample.response.family(len(levels))
    parameters = family.parameters(sample.matrix.names, levels)
    dispersion = float(y.var(ddof=1)) if not levels and len(y) > 1 else 0.25
    return Model(family, parameters, np.full(len(parameters), 0.5 * bool(levels)), dispersion)


def known_names(sample: Sample) -> list[str]:
    """Return the parameters' names, or just the terms' while the response's categories are unknown."""
    if sample.response.is_categorical and sample.response.levels is None:
        return sample.matrix.names[sample.response.name == "ordinal" :]
    return blank_model(sample).names
