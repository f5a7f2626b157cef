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
from functools import partial

import numpy as np

from cvxbmal.core.arrays import TINY, Floats, Ints
from cvxbmal.study.sample.rounds import ELSEWHERE, Round
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.batches.layout import GIVEN

# A guess is scaled down only if the squared weights would otherwise sum to more than this many times their least.
_WORTH_SCALING = 1.1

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
    weights are needless, so after a pilot it puts an end to them. Nor are they needed once every row is labelled,
    unless the table is itself a sample with its chances.
    """
    is_only_a_sample = [each.draw.kind for each in sample.rounds] == [ELSEWHERE] and not sample.is_about_table
    if sample.n_unlabelled == then_optimal and not is_only_a_sample:
        return False
    if any(each.draw.kind == "robust" for each in sample.rounds):
        return True
    drawn = [each for each in sample.rounds if each.is_random]
    uneven = not all(each.is_even for each in drawn) or len({each.draw.n_rows for each in drawn} - {None}) > 1
    return uneven and not then_optimal and not any(each.draw.kind == "optimal" for each in sample.rounds)


def is_design_based(sample: Sample, design: Design) -> bool:
    """Whether only the draw is in doubt. That takes rows singly, so neither the model nor any clusters count."""
    return sample.is_about_table and (design.is_random or not sample.n_unlabelled)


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
        chances = guess(replace(sample, rounds=sample.rounds[:t]).first(each.draw.n_rows), before, each)
        chances = partial(_within, each.draw.n_rows or len(sample.matrix.pool), chances)
        q = chances(rows, X, chance)
        trust = _trust(before.weights, q[:stop], chance[:stop], each)
        guesses.append(chances if trust == 1 else partial(_scaled, trust, chances))
        weights[:stop] = _updated(before.weights, trust * q[:stop], chance[:stop], each)
        chance += (1 - chance) * trust * q
    return Design(weights, rounds=tuple(guesses))


def _updated(weights: Floats, q: Floats, P: Floats, drawn: Round) -> Floats:
    """Return the weights of the old rows and then the new, given the old ones' weights and the q and P of all."""
    b = q / np.maximum(P + (1 - P) * q, TINY)
    return np.append(weights + b[: len(weights)] * (1 - weights), b[len(weights) :] / drawn.chances)


def _trust(weights: Floats, q: Floats, P: Floats, drawn: Round) -> float:
    """Return a factor on guessed chances. It is below 1 if they add up to too many rows, or make the weights vary."""
    if not len(weights):
        return 1.0
    terms = weights * ((1 - P) * q)[: len(weights)]
    most = 1.2 * len(drawn.rows) / max(terms.sum() - 2 * np.sqrt(len(terms)) * terms.std(), TINY)
    factors = min(most, 1.0) / 2.0 ** np.arange(8)
    squares = np.array([np.square(_updated(weights, each * q, P, drawn)).sum() for each in factors])
    return float(factors[np.argmax(squares <= _WORTH_SCALING * squares.min())])


def _within(n_rows: int, chances: Chances, rows: Ints, X: Floats, P: Floats) -> Floats:
    """Rows that were added to the table later had no chance."""
    return chances(rows, X, P) * (rows < n_rows)


def _scaled(factor: float, chances: Chances, rows: Ints, X: Floats, P: Floats) -> Floats:
    return factor * chances(rows, X, P)


def _came_after_the_draws(fixed: Round, rounds: Sequence[Round], n_usable: int) -> bool:
    """Whether labels in the table were put there later, so that the first draw counted their rows as unlabelled."""
    first = next((each for each in rounds if each.is_random), None)
    if fixed.draw != GIVEN or first is None:
        return False
    count, error = first.rows_stood_for()
    return count - (n_usable - len(fixed.rows)) > max(3 * error, len(fixed.rows) / 2)
