"""What the user must be told about a fit, in words."""

import math
from collections.abc import Iterator

import numpy as np

from cvxbmal.core.arrays import Bools, Floats
from cvxbmal.core.errors import counted, listing
from cvxbmal.models.likelihood import Maximum
from cvxbmal.study.estimation.clusters import Clustering
from cvxbmal.study.estimation.diagnostics import ALARM_LEVEL, is_overdispersed, rows_for_skewness
from cvxbmal.study.estimation.influence import is_nearly_constant
from cvxbmal.study.fitting.likelihood import PENALTY
from cvxbmal.study.matrix.columns import lone_levels
from cvxbmal.study.matrix.formula import factors_in
from cvxbmal.study.prediction.imputation import Imputation
from cvxbmal.study.sample.design import Design
from cvxbmal.study.sample.groups import groups_of
from cvxbmal.study.sample.rounds import ELSEWHERE
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.batches.layout import GIVEN
from cvxbmal.tables.dtypes import as_text, is_numeric

# With fewer events than this, no interval on a link's scale covers reliably. Amounts need more, to show their size.
_LEAST_EVENTS, _LEAST_AMOUNTS = 5, 10
_LEAST_FOR_SPREAD = 3
_LEAST_CLUSTERS = 15
# A predictor is too skewed if it passes the first, and its variance rests in effect on fewer rows than the second.
_MOST_SKEW, _LEAST_FOR_SLOPE = 2.0, 25
MAY_NOT_COVER = "the intervals may not cover as often as they claim"
# With more labels than this, the degrees of freedom allow well enough for skewed amounts.
_MOST_FOR_SKEW = 50


def about_estimate(found: Maximum, penalised: bool, p_value: float | None) -> Iterator[str]:
    if penalised:
        yield f"The fit is penalised ({PENALTY}), so it is shrunk towards 0."
    if p_value is not None and p_value < ALARM_LEVEL:
        yield (
            f"The optimal rows and the random pilot disagree about the coefficients (p = {p_value:.2g}). The model "
            "probably fails at the edges of the data, where optimal rows lie, so these estimates may be far from "
            "what the whole table would give. Improve the model, or draw the next batch with the robust option."
        )
    if is_overdispersed(found):
        yield (
            f"The counts are overdispersed: their variance is about {found.dispersion:.3g} times a Poisson's. "
            "The standard errors are of the sandwich form, which allows for that."
        )


def about_ridge(found: Maximum, ridge: float, standardize: bool, is_sandwich: bool) -> str:
    errors = "leave out that bias" if is_sandwich else "take the ridge as a true prior"
    return (
        f"The estimates are shrunk towards 0 by a ridge of {ridge:g} on the {'standardised ' * standardize}terms, to "
        f"{found.effective_parameters:.1f} effective parameters of {len(found.theta):,}. The standard errors {errors}."
    )


def about_design(sample: Sample, design: Design) -> Iterator[str]:
    numbers = {each.draw.number for each in sample.rounds}
    if not sample.n_unlabelled:
        return
    if absent := sorted(set(range(1, min(max(numbers), 100))) - numbers):
        yield f"There are no labels from round {listing(absent)}: pass every round's."
    if unused := np.count_nonzero(design.weights == 0):
        yield f"A weighted fit cannot use the {unused:,} optimal or given rows that came after the last random batch."
    if sample.response.name == "mean" and not design.is_random:
        yield (
            "Some labelled rows were not drawn at random here. The means stand for the table only if those rows are "
            "typical of their groups."
        )
    elif sample.is_about_table and not (design.is_random or design.is_weighted):
        yield (
            "These rows were not all drawn at random, so the intervals hold the table's own value only if the model is "
            "right. If it is only roughly right, they can miss by far: robust batches are safe."
        )
    drawn, total = [each for each in sample.rounds if each.is_random], sample.matrix.n_usable
    if not design.is_weighted and not all(each.is_even for each in drawn):
        yield (
            "The random rows had unequal chances, but optimal rows have none to weight by. So the fit is unweighted, "
            "and stands for the table only if the model holds. Put the column that set those chances in the model, or "
            "use robust batches."
        )
    elif design.is_random and drawn and not absent and len({each.draw.n_rows for each in drawn}) == 1:
        reach = max(count + 4 * error for count, error in (each.rows_stood_for() for each in drawn))
        if reach + len(sample.labelled.rows) < 0.98 * total and drawn[-1].draw.kind != ELSEWHERE:
            yield (
                f"The batches were drawn from about {max(each.rows_stood_for()[0] for each in drawn):,.0f} of the "
                f"table's {total:,} rows. The others had no chance, so the fit says nothing about them."
            )


def about_growth(whole: Sample, fitted: Sample) -> Iterator[str]:
    if whole.growth is not None:
        kept = (
            f"the fit is about the {fitted.matrix.n_usable:,} earlier rows"
            if fitted is not whole
            else "the fit says nothing of those that have no label"
        )
        yield f"{whole.growth} Its new rows had no chance of being chosen, so {kept}. The next batch will cover them."


def about_categories(sample: Sample) -> Iterator[str]:
    response, (codes, seen) = sample.response, sample.coded
    if response.name != "ordinal" and len(seen) > 1 and response.levels is None and not sample.knows_responses:
        for code in np.flatnonzero(np.bincount(codes.astype(np.intp)) == 1)[:3]:
            row = sample.labelled.rows[codes == code][0] + response.first_row
            yield f"Among the responses, only one row has {seen[code]!r}: check row {row} for a typing error."
    absent = [repr(as_text(level)) for level in response.levels or () if as_text(level) not in seen]
    if (costly := sample.costly) is not None:
        yield from lone_levels(dict(costly.typed(sample.labelled.rows).items()))
        groups = [repr(name) for name in sample.matrix.encoding.all_names if name not in sample.matrix.names]
        if response.name == "mean" and groups:
            yield f"No label has shown the group {listing(groups)} yet, so that has no mean."
        if sample.knows_responses and (grades := [repr(each) for each in costly.levels if each not in seen]):
            yield f"No labelled row has the response {listing(grades)} yet, so it is counted with the next grade."
            return
    if absent and response.name in ("ordinal", "multinomial"):
        yield f"No labelled row has the response {listing(absent)}, so it has no parameters."


def about_skewed_predictors(sample: Sample) -> Iterator[str]:
    """Warn of a costly number whose slope rests on a few large values, since unlabelled rows may hide larger ones."""
    if sample.costly is None or not sample.n_unlabelled:
        return
    plain = [factor.name for factor in factors_in(sample.matrix.encoding.terms) if factor.code is None]
    for name, column in sample.costly.typed(sample.labelled.rows).items():
        if name in plain and is_numeric(column) and column.nunique() > 2 and abs(column.skew()) > _MOST_SKEW:
            squares = np.square(column - column.mean())
            if squares.sum() ** 2 < _LEAST_FOR_SLOPE * (squares @ squares):
                yield (
                    f"A few extreme values of {name!r} hold most of its spread, and unlabelled rows may hide more, so "
                    f"{MAY_NOT_COVER}. A transform such as log({name}) is safer."
                )


def about_few_events(sample: Sample, design: Design, found: Maximum) -> Iterator[str]:
    """Warn of a handful of events, in all or in one group, and say how many more labels would give enough."""
    family, used = found.family, design.weights > 0
    y = sample.coded[0][used]
    is_sparse = is_nearly_constant(y) and (np.ptp(y) == 0 or not np.isin(y, (0, 1)).all())
    if family.n_shares or (sample.is_about_table and not sample.n_unlabelled):
        return
    if is_sparse or not family.has_dispersion:
        name, groups = sample.response.name, _groups(sample, used)
        where, values = min(((at, y[rows]) for at, rows in groups), key=lambda group: _events(name, group[1], y))
        events, least = _events(name, values, y), _LEAST_AMOUNTS if family.has_dispersion else _LEAST_EVENTS
        kind = {"poisson": "a count above 0", "multinomial": "the rarest response"}.get(name, "an unusual response")
        if events < least:
            yield (
                f"{f'Only {events}' if events else 'None'} of the {counted(len(values), 'labelled row')}{where} "
                f"{'have' if events > 1 else 'has'} {kind}. With so few events, {_remedy(len(y), events, 2 * least)}"
            )
    elif design.is_random and not sample.matrix.ridge and not is_nearly_constant(y):
        where, size = min(((at, int(rows.sum())) for at, rows in _groups(sample, used)), key=lambda group: group[1])
        if size < _LEAST_FOR_SPREAD and where:
            yield f"A spread cannot be told from {counted(size, 'labelled row')}{where}, so {_remedy(len(y), size, 10)}"
        elif len(y) < min(needed := rows_for_skewness(found), _MOST_FOR_SKEW):
            yield f"A few large values make the responses very skewed, so {_remedy(len(y), len(y), 2 * needed)}"


def _groups(sample: Sample, used: Bools) -> list[tuple[str, Bools]]:
    found = groups_of(sample.matrix, sample.labelled.X[used])
    return [("", np.ones(np.count_nonzero(used), dtype=bool)), *((f" in which {at}", rows) for _, at, rows in found)]


def _remedy(n: int, found: int, wanted: float) -> str:
    more = _round(math.ceil(n * (wanted / max(found, 1) - 1)))
    return f"{MAY_NOT_COVER}. At this rate, about {more} more labels are needed."


def _events(family: str, values: Floats, everywhere: Floats) -> int:
    """Return how many of a group's responses are of the scarce kind on which its coefficient rests."""
    if family == "poisson":
        return int(np.count_nonzero(values))
    if family in ("linear", "gamma", "mean"):
        return int(np.count_nonzero(values != np.median(everywhere)))
    counts = np.bincount(values.astype(np.intp), minlength=int(everywhere.max()) + 1)
    if family == "ordinal" and len(values) < len(everywhere):
        return int(len(values) - max(counts[0], counts[-1]))
    return int(min(counts[0], counts[-1]) if family == "ordinal" else counts.min())


def about_assistance(imputation: Imputation, worth: float, unassisted_worth: float) -> str:
    sample, predictor = imputation.sample, imputation.predictor
    explained = [f"{each.explained:.0%} of the variance of {each.name!r}" for each in imputation.columns]
    if predictor is not None:
        alone, blend = predictor.explained()
        explained.append(f"{blend:.0%} of the response's variance")
    names = [*map(repr, sample.settings.assist), *["what the table knows"] * (sample.costly is not None)]
    against = "" if predictor is None else f", against {alone:.0%} for the model alone"
    return (
        f"Assisted by {listing(names, most=4)}, predictions explain {listing(explained)} on rows that they did not "
        f"see{against}. The {len(sample.labelled.rows):,} labels are worth about {_round(worth)} random ones, and "
        f"would be worth {_round(unassisted_worth)} if fitted without assistance."
    )


def about_given(sample: Sample, is_weighted: bool) -> list[str]:
    """Name the option for labels of which nothing says how they were drawn."""
    count = sum(len(each.rows) for each in sample.rounds if each.draw == GIVEN)
    if not (count and sample.n_unlabelled):
        return []
    risk = ""
    if sample.knows_responses and not is_weighted:
        risk = " If the response had a part in which rows were labelled, this fit is biased."
    return [
        f"Nothing says how {count:,} of the labels were drawn.{risk} If they were drawn at random, equally or by "
        "strata, give their chances as probabilities (--probabilities): a column, or 'equal'."
    ]


def about_clusters(clustering: Clustering, names: list[str]) -> Iterator[str]:
    if clustering.count < _LEAST_CLUSTERS:
        yield (
            f"The labels are from only {clustering.count} clusters. With fewer than {_LEAST_CLUSTERS}, "
            f"{MAY_NOT_COVER}: label rows of more clusters."
        )
    if thin := [repr(names[j]) for j in np.flatnonzero(clustering.is_thin)]:
        yield (
            f"One or two clusters hold most of what is known of {listing(thin, most=4)}, so differences between "
            f"clusters cannot be measured there, and {MAY_NOT_COVER}."
        )


def _round(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
