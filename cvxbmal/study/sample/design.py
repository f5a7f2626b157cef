"""The sampling design: each label's weight, from the chances of the draws.

Suppose that weights ω on the labelled rows are unbiased for a total over the table, and a new round draws
unlabelled rows with chances q. For *any* function b of a row, so are (1 − b) ω + b on the old rows
and b / q on the new. The choice b = q / (P + (1 − P) q), where P is the chance of being labelled already,
makes every weight 1 over the row's chance in all rounds together, which varies least.

A batch records q only for its own rows. At other rows it is guessed from those, and a poor guess costs
precision but no bias.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.study.sample.rounds import Round
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.batches.layout import GIVEN

Chances = Callable[[Ints, Floats, Floats], Floats]
"""Gives any rows their chance q in one round, from their positions, their rows of the model matrix, and their P."""


@dataclass(frozen=True)
class Design:
    """How the labelled rows stand for the table.

    Attributes:
        weights: How many rows each label stands for. It is 0 for a label that stands for none.
        is_weighted: Whether the weights come from chances. If not they are equal, and the fit trusts the model.
        is_random: Whether the labels can stand for the table at all.
        rounds: For each random round, the chance that any row had in it.
    """

    weights: Floats
    is_weighted: bool = True
    is_random: bool = True
    rounds: tuple[Chances, ...] = ()

    def chance(self, rows: Ints, X: Floats) -> Floats:
        """Return P, the chance that each of these rows had of being labelled by now."""
        P = np.zeros(len(rows))
        for each in self.rounds:
            P += (1 - P) * each(rows, X, P)
        return P


Guess = Callable[[Sample, Design, Round], Chances]
"""Given the sample and the design before a round, returns the chance that any row had in it."""


def is_weighted(sample: Sample, then_optimal: int = 0) -> bool:
    """Whether a fit must weight the labels by their chances, after so many more optimal rows.

    It must if those were unequal, and a robust batch asks for it. But an optimal batch trusts the model, under which
    weights are needless, so after a pilot it puts an end to them. Nor are they needed once every row is labelled.
    """
    if sample.n_unlabelled == then_optimal:
        return False
    if any(each.draw.kind == "robust" for each in sample.rounds):
        return True
    uneven = any(each.is_random and not each.is_even for each in sample.rounds)
    return uneven and not then_optimal and not any(each.draw.kind == "optimal" for each in sample.rounds)


def unweighted(sample: Sample) -> Design:
    n, is_random = len(sample.labelled.rows), all(each.is_random for each in sample.rounds)
    return Design(np.full(n, sample.matrix.n_usable / max(n, 1)), False, is_random)


def weighted(sample: Sample, guess: Guess) -> Design:
    rows, X = sample.labelled.rows, sample.labelled.X
    weights, chance, guesses = np.zeros(len(rows)), np.zeros(len(rows)), list[Chances]()
    stop = 0
    for t, each in enumerate(sample.rounds):
        old, new = slice(stop), slice(stop, stop := stop + len(each.rows))
        if not each.is_random:
            # Rows fixed before any random draw stand for themselves. Later ones are stood for already.
            if not (guesses or _came_after_the_draws(each, sample.rounds, sample.matrix.n_usable)):
                weights[new] = chance[new] = 1.0
            continue
        before = Design(weights[old].copy(), rounds=tuple(guesses))
        guesses.append(guess(replace(sample, rounds=sample.rounds[:t]), before, each))
        q = guesses[-1](rows, X, chance)
        chance += (1 - chance) * q
        b = q / np.maximum(chance, 1e-300)
        weights[old] += b[old] * (1 - weights[old])
        weights[new] = b[new] / each.chances
    return Design(weights, rounds=tuple(guesses))


def _came_after_the_draws(fixed: Round, rounds: Sequence[Round], n_usable: int) -> bool:
    """Whether labels in the table were put there later, so that the first draw counted their rows as unlabelled."""
    first = next((each for each in rounds if each.is_random), None)
    if fixed.draw != GIVEN or first is None:
        return False
    count, error = first.rows_stood_for()
    return count - (n_usable - len(fixed.rows)) > max(3 * error, len(fixed.rows) / 2)
