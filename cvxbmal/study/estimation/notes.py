"""What the user must be told about a fit, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvxbmal.core.errors import listing
from cvxbmal.models.likelihood import Maximum
from cvxbmal.study.assist.estimator import Assisted
from cvxbmal.study.assist.prediction import Predictor
from cvxbmal.study.estimation.fitting import PENALTY
from cvxbmal.study.estimation.uncertainty import ALARM_LEVEL, is_overdispersed
from cvxbmal.study.responses import Outcome
from cvxbmal.study.rounds import Round
from cvxbmal.tables.dtypes import as_text


def about_estimate(found: Maximum, penalised: bool, p_value: float | None) -> Iterator[str]:
    if penalised:
        yield f"The fit is penalised ({PENALTY}), so it is shrunk towards 0."
    if p_value is not None and p_value < ALARM_LEVEL:
        yield (
            f"The optimal rows and the random pilot disagree about the coefficients (p = {p_value:.2g}). The model "
            "probably fails at the edges of the data, where optimal rows lie, so these estimates may be far from "
            "what the whole table would give. Improve the model, or draw the next batch with the robust option."
        )
    if unused := np.count_nonzero(found.weights == 0):
        yield f"A weighted fit cannot use the {unused:,} optimal rows chosen after the last random batch."
    if is_overdispersed(found):
        yield (
            f"The counts are overdispersed: their variance is about {found.dispersion:.3g} times a Poisson's. "
            "The standard errors are of the sandwich form, which allows for that."
        )


def about_ridge(found: Maximum, ridge: float, standardize: bool, weighted: bool) -> str:
    errors = "leave out that bias" if weighted or is_overdispersed(found) else "take the ridge as a true prior"
    return (
        f"The estimates are shrunk towards 0 by a ridge of {ridge:g} on the {'standardised ' * standardize}terms, to "
        f"{found.effective_parameters:.1f} effective parameters of {len(found.theta):,}. The standard errors {errors}."
    )


def about_labels(rounds: Sequence[Round], data: Round, outcome: Outcome) -> Iterator[str]:
    numbers = {each.draw.number for each in rounds}
    if absent_rounds := sorted(set(range(1, min(max(numbers), 100))) - numbers):
        yield f"There are no labels from round {listing(absent_rounds)}: pass every round's."
    if not outcome.is_categorical:
        return
    codes, seen = outcome.coded(data.values, data.rows)
    if outcome.name == "multinomial" and outcome.levels is None:
        for code in np.flatnonzero(np.bincount(codes.astype(np.intp)) == 1)[:3]:
            row = data.rows[codes == code][0] + outcome.first_row
            yield f"Among the responses, only one row has {seen[code]!r}: check row {row} for a typing error."
    if absent := [repr(as_text(level)) for level in outcome.levels or () if as_text(level) not in seen]:
        yield f"No labelled row has the response {listing(absent)}, so it has no parameters."


def about_assistance(predictor: Predictor, result: Assisted) -> str:
    (alone, blend), n = predictor.explained(), len(predictor.outcomes)
    return (
        f"Assisted by {listing([repr(name) for name in predictor.assistant.names], most=4)}, predictions explain "
        f"{blend:.0%} of the response's variance on rows that they did not see, against {alone:.0%} for the model "
        f"alone. The {n:,} labels are worth about {_round(result.worth)} random ones, and would be worth "
        f"{_round(result.unassisted_worth)} if fitted without assistance."
    )


def _round(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
