"""From influence values and sampling weights to a covariance.

With H the slope of the estimating equations, s a row's score and ŝ its prediction, e = H⁻¹ (s − ŝ) is what labelling
the row reveals, and u = H⁻¹ ŝ + ω e is its part in the estimate, where ω is 0 off the sample. The covariance is
Σ ω (ω − 1) e eᵀ about the table, and Σ u uᵀ about its population. With no prediction that is the usual sandwich.

If few labels disagree with their predictions, those sums miss the errors that the sample happened not to meet, and may
be 0. So up to two made-up disagreements are added for each parameter, as Agresti and Coull add them to a share.
"""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import TINY, Bools, Floats, Ints
from cvxbmal.core.linalg.information import information
from cvxbmal.study.estimation.intervals import Uncertainty

# The made-up disagreements fade away as the real ones that bear on a parameter approach this many.
_MADE_UP, _PLENTY = 2.0, 15.0
LEAST_FREEDOM = 4.0


@dataclass(frozen=True)
class Imputed:
    """H⁻¹ ŝ: the labelled rows' `own`, and the `values` of other `rows`, which each stand for `weights` of the rest."""

    own: Floats
    rows: Ints
    values: Floats
    weights: Floats


@dataclass(frozen=True)
class Influence:
    """What each labelled row does to an estimate, in the user's units.

    Attributes:
        weights: ω, which sums to the number of rows in the table.
        errors: e (n, p), times the `inflation` (n, 1) that corrects it for the row's leverage.
        whole: The same of H⁻¹ s.
        possible: The e (n, K, p) of each of K other labels that the row could have had.
        likelihoods: The chance (n, K) of each of those, under the model.
        disagrees: Whether the label is further from its prediction than half of a possible error.
        about_table: Whether the estimate is of the table's own value, so that only the draw adds to its covariance.
    """

    weights: Floats
    errors: Floats
    whole: Floats
    inflation: Floats
    possible: Floats
    likelihoods: Floats
    disagrees: Bools
    about_table: bool = False
    imputed: Imputed | None = None

    @property
    def squared_weights(self) -> Floats:
        """What an error that was not predicted is multiplied by, in the variance."""
        return _by_draw(self.weights) if self.about_table else self.weights**2

    def sandwich(self) -> tuple[Floats, Floats]:
        """Return the covariance, and the part (n, p) of each variance that comes of each row's being labelled."""
        own = 0.0 if self.imputed is None or self.about_table else self.imputed.own
        parts = own + np.sqrt(self.squared_weights)[:, None] * self.errors
        covariance = information(parts[:, None])
        if (rest := self.imputed) is not None:
            covariance += information(
                rest.values[:, None], _by_draw(rest.weights) if self.about_table else rest.weights**2
            )
        return covariance, parts**2 - own**2


def uncertainty_of(influence: Influence, most_freedom: float, of_shares: bool = False) -> Uncertainty:
    """Return the covariance with its allowance for missed errors, and Satterthwaite's degrees of freedom.

    So a variance that rests on a few rows gets a wider interval.
    """
    (seen, terms), (allowance, its_variance) = influence.sandwich(), missed_errors(influence)
    covariance = seen + allowance
    unit = np.maximum(covariance.diagonal(), TINY)
    freedom = 2 / np.maximum(len(terms) * (terms / unit).var(axis=0) + its_variance / unit / unit, TINY)
    freedom = np.clip(freedom, min(LEAST_FREEDOM, most_freedom), most_freedom)
    return Uncertainty(covariance, freedom, seen.diagonal() if of_shares else None)


def missed_errors(influence: Influence) -> tuple[Floats, Floats]:
    """Return the covariance of the made-up disagreements, and the variance of each of its diagonal entries.

    Each parameter places its own among the rows in proportion to their influence on it, so that a small group gets
    as many as a large one. That sets its variance, and all of them together set the correlations.
    """
    likelihoods, squared_weights = influence.likelihoods[:, :, None], influence.squared_weights
    sizes = squared_weights[:, None, None] * influence.possible**2
    total = np.maximum((likelihoods * sizes).sum(axis=(0, 1)), TINY)
    sizes /= total
    typical = np.maximum((likelihoods * sizes**2).sum(axis=(0, 1)), TINY)

    # The real disagreements are counted in two ways: by number, and by their variance in units of a typical error.
    shares = (likelihoods * sizes).sum(axis=1)
    felt = 16 * influence.errors**2 > np.square(influence.possible).max(axis=1)  # it may concern other parameters
    number = influence.disagrees @ (shares * felt) / np.maximum(np.square(shares).sum(axis=0), TINY)
    worth = squared_weights @ influence.errors**2 / total / typical
    count = _MADE_UP * np.maximum(1 - np.maximum(number, worth) / _PLENTY, 0.0)
    count *= np.minimum((worth + 1) / (number + 1), 1.0)  # where real ones are many and small, so are these

    masses = influence.likelihoods * (count * sizes).max(axis=2)
    together = information(influence.possible * np.sqrt(masses)[:, :, None], squared_weights)
    scales = np.sqrt(count * typical * total / np.maximum(together.diagonal(), TINY))
    return together * np.outer(scales, scales), count * (likelihoods * sizes**3).sum(axis=(0, 1)) * total**2


def _by_draw(weights: Floats) -> Floats:
    return weights * np.where(weights > 1 + 1e-9, weights - 1, 0.0)
