"""From influence values and sampling weights to a covariance.

With H the slope of the estimating equations, s a row's score and ŝ its prediction, e = H⁻¹ (s − ŝ) is what labelling
the row reveals, and w = H⁻¹ s is its whole influence. The draw adds Σ ω (ω − 1) e eᵀ to the covariance, and the table's
own sampling from its population adds Σ ω w wᵀ. With no prediction these sum to the usual sandwich, Σ ω² w wᵀ.

If few labels disagree with their predictions, those sums miss the errors that the sample happened not to meet, and may
be 0. So up to two made-up disagreements are added for each parameter, as Agresti and Coull add them to a share.
"""

from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import TINY, Bools, Floats
from cvxbmal.core.linalg.information import information
from cvxbmal.study.estimation.intervals import Uncertainty

# The made-up disagreements fade away as the real ones that bear on a parameter approach this many.
_MADE_UP, _PLENTY = 2.0, 15.0
_LEAST_FREEDOM = 4.0


@dataclass(frozen=True)
class Influence:
    """What each labelled row does to an estimate, in the user's units.

    Attributes:
        weights: ω, which sums to the number of rows in the table.
        errors: e (n, p).
        whole: w (n, p).
        possible: The e (n, K, p) of each of K other labels that the row could have had.
        likelihoods: The chance (n, K) of each of those, under the model.
        disagrees: Whether the label is further from its prediction than half of a possible error.
        about_table: Whether the estimate is of the table's own value, so that only the draw adds to its covariance.
        imputation: The covariance that comes of summing ŝ over a sample of a large table.
    """

    weights: Floats
    errors: Floats
    whole: Floats
    possible: Floats
    likelihoods: Floats
    disagrees: Bools
    about_table: bool = False
    imputation: Floats | float = 0.0

    @property
    def squared_weights(self) -> Floats:
        """What an error that was not predicted is multiplied by, in the variance."""
        return _by_draw(self.weights) if self.about_table else self.weights**2


def sandwich(weights: Floats, errors: Floats, whole: Floats) -> Floats:
    """Return the covariance, given factors (n, r, p) of each row's e eᵀ and w wᵀ: observed, or expected."""
    return information(errors, _by_draw(weights)) + information(whole, weights)


def uncertainty_of(influence: Influence, most_freedom: float, of_shares: bool = False) -> Uncertainty:
    """Return the covariance with its allowance for missed errors, and Satterthwaite's degrees of freedom.

    So a variance that rests on a few rows gets a wider interval.
    """
    weights, whole = influence.weights, influence.whole * (not influence.about_table)
    terms = _by_draw(weights)[:, None] * influence.errors**2 + weights[:, None] * whole**2
    allowance, its_variance = missed_errors(influence)
    seen = sandwich(weights, influence.errors[:, None], whole[:, None]) + influence.imputation
    covariance = seen + allowance
    unit = np.maximum(covariance.diagonal(), TINY)
    freedom = 2 / np.maximum(len(weights) * (terms / unit).var(axis=0) + its_variance / unit / unit, TINY)
    freedom = np.clip(freedom, min(_LEAST_FREEDOM, most_freedom), most_freedom)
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
