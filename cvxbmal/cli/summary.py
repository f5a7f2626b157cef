"""Results in plain words, as labelled lines for the terminal and the report."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.cli.options import Work
from cvxbmal.cli.terminal import at_least
from cvxbmal.core.criteria.kiefer import PREDICTING, parse_criterion
from cvxbmal.core.errors import counted, listing
from cvxbmal.core.feasible.limits import Limits, amount
from cvxbmal.study.fitting.model import known_names
from cvxbmal.study.selection.batch import Batch, draw_of
from cvxbmal.study.selection.choosing import Choice
from cvxbmal.study.selection.forecasts import typical_ratio
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.random.targets import margins_of

Line = tuple[str, str]

_MOST_SHOWN, _MOST_FOR_EXACT = 30, 30
_AIMS = {
    "D": "the smallest joint confidence region",
    "A": "the smallest average variance",
    "E": "the smallest variance in the worst direction",
    "I": "the smallest average variance of prediction",
    "G": "the smallest variance of prediction at the worst row",
}
_CAVEAT = ("", "If it is only roughly right, these rows can do worse than random: --robust is safe.")
_HOW = {"pilot": "Drew a random pilot of", "optimal": "Chose", "robust": "Drew a robust batch of"}


def aligned(lines: list[Line]) -> str:
    return "\n".join(f"{label + ':' if label else '':<12}{text}" for label, text in lines)


def headline(work: Work, batch: Batch) -> str:
    matrix, labelled = work.sample.matrix, len(work.sample.labelled.rows)
    noun = "unlabelled row" if labelled else "usable row" if len(matrix.missing) else "row"
    if draw_of(batch).repeats:
        rows = f"{len(np.unique(batch.indices)):,} of the {counted(matrix.n_usable, 'row')}"
        return f"Chose {counted(len(batch), 'run')}, at {rows} in {Path(work.table.name).name}."
    among = counted(work.sample.n_unlabelled, noun)
    return f"{_HOW[batch.kind]} {len(batch):,} of the {among} in {Path(work.table.name).name}."


def parameter_names(work: Work, plan: Plan | None) -> list[str]:
    return known_names(work.sample) if plan is None else plan.model.names


def of_model(work: Work, plan: Plan | None, aimed: bool = True) -> list[Line]:
    names, (criterion, _) = parameter_names(work, plan), parse_criterion(work.criterion)
    lines = [("Model", f"{work.sample.response.name}, {counted(len(names), 'parameter')}: {listing(names, most=4)}")]
    if (costly := work.sample.costly) is not None:
        lines.append(("Costly", costly.listed + ", whose terms will follow from the labels" * (not work.sample.rounds)))
    if ridge := work.sample.matrix.ridge:
        lines.append(("Ridge", f"{ridge:g} on each {'standardised ' * work.standardize}term"))
    if plan is not None and len(plan.used):
        lines.append(("Labelled", f"{counted(len(plan.used), 'row')} already"))
    if plan is not None and len(plan.X) > len(plan.used):
        lines.append(("Existing", counted(len(plan.X) - len(plan.used), "run")))
    aim = _AIMS.get(criterion, "the smallest power mean of the variances")
    targets = work.options.target or (
        ["the slopes"] if work.sample.response.name == "ordinal" and criterion not in PREDICTING else []
    )
    if aimed:
        lines.append(("Aim", f"criterion {criterion}, {aim}" + (f" for {listing(targets)}" if targets else "")))
    return lines


def of_efficiency(work: Work, efficiency: float, n: int, plan: Plan, any_size: bool = False) -> list[Line]:
    if efficiency == 0:
        return [("Efficiency", "0. These rows cannot identify the model.")]
    among = "batch" if any_size else counted(n, "row")
    among += " within the limits" * bool(work.options.quota or work.options.budget)
    lines = [("Efficiency", f"at least {at_least(efficiency)} of the best possible {among} (certified)")]
    if efficiency < 0.99 and n < 5 * len(plan.model.theta):
        lines.append(("", "With so few rows per parameter the proof is loose: the truth may be much higher."))
        if n <= _MOST_FOR_EXACT and not plan.matrix.ridge:
            lines.append(("", "`select --exact` searches for a tight one."))
    return lines


def of_choice(work: Work, choice: Choice, worth: float | None) -> list[Line]:
    batch, plan, n = choice.batch, choice.plan, len(choice.batch)
    lines = of_model(work, plan, aimed=batch.kind == "optimal" and choice.request.margin is None)
    if choice.request.cost is not None and n:
        lines.append(("Cost", amount(float(f"{batch.cost:.6g}"))))
    if plan is None or batch.kind == "pilot":
        return lines
    if batch.kind == "robust":
        return lines + _of_robust(work, choice)
    if choice.request.margin is not None:
        return lines + _of_margins(choice, plan)
    if batch.efficiency is None:
        return [*lines, ("Warning", "`fit` would give these rows no weight, after a robust batch: pass --robust")]
    lines += of_efficiency(work, batch.efficiency, n, plan, any_size=choice.request.n is None)
    if worth is not None:
        lines.append(("Worth", f"about {worth:,.0f} random rows ({worth / n:.1f} times as many), if the model holds"))
    return [*lines, _CAVEAT]


def _of_margins(choice: Choice, plan: Plan) -> list[Line]:
    batch, request = choice.batch, choice.request
    reaches = batch.margins.iloc[list(margins_of(request.margin, request.target, plan))]
    margins = ("Margins", listing([f"{name} ±{reach:.3g}" for name, reach in reaches.items()], most=4))
    if not len(batch):
        return [margins]
    least, what = ("fewest", "size") if request.cost is None else ("cheapest", "cost")
    return [
        ("Aim", f"the {least} rows that are forecast to meet the margins, if the model holds"),
        margins,
        (
            "Efficiency",
            f"any batch that does has at least {at_least(batch.efficiency or 0.0)} of this {what} (certified)",
        ),
        _CAVEAT,
    ]


def _of_robust(work: Work, choice: Choice) -> list[Line]:
    batch, search, is_mean = choice.batch, choice.search, work.sample.response.name == "mean"
    names = batch.margins.index if search is None else search.names
    margins = [("Margins", listing([f"{name} ±{batch.margins[name]:.3g}" for name in names], most=4))]
    if not len(batch):
        return margins
    if search is not None:
        lines = [("Aim", "the cheapest batch that is forecast to meet the margins"), *margins]
        lines += [("Range", text) for text in choice.about_size]
    else:
        weights = "" if is_mean else f", weighted for criterion {parse_criterion(work.criterion)[0]}"
        targets = f" of {listing(work.options.target)}" * bool(work.options.target)
        lines = [("Aim", f"the smallest sum of variances{targets}{weights}"), *margins * is_mean]
        comparable = all(each.is_random for each in work.sample.rounds)
        if comparable and np.isfinite(ratio := typical_ratio(batch.standard_errors, choice.random_errors(len(batch)))):
            lines.append(("Forecast", f"standard errors about {ratio:.0%} of a random batch's (the median over terms)"))
    if choice.is_assisted:
        named = listing([repr(name) for name in work.sample.settings.assist], most=4)
        lines.append(("Assisted", f"by {named}, which `fit` must use too, or these rows may do worse"))
    what = "variance" if search is None else "cost"
    return [
        *lines,
        ("Efficiency", f"at least {at_least(batch.efficiency or 0.0)} of the best possible chances (certified)"),
        ("", f"That is of the forecast {what}, given what is known so far. `fit` will weight the rows."),
    ]


def forecast_table(choice: Choice) -> pd.DataFrame | None:
    """Return each term's forecast, if there are coefficients and a dispersion to make one from."""
    batch = choice.batch
    if choice.is_unscaled or not len(batch) or not np.isfinite(batch.standard_errors).any():
        return None
    return pd.DataFrame({"forecast std. error": batch.standard_errors, "margin": batch.margins})


def margin_table(choice: Choice) -> pd.DataFrame:
    """Return what other margins would take, as text."""
    assert choice.search is not None
    margins, curve = choice.search.margins, choice.curve
    same = np.ptp(margins) == 0
    columns = {
        "Margin" if same else "Margins": [
            f"{each.factor * margins[0]:.3g}" if same else f"× {each.factor:.3g}" for each in curve
        ],
        "More labels": [f"{each.n:,.0f}" for each in curve],
    }
    if choice.request.cost is not None:
        columns["Cost"] = [amount(float(f"{each.cost:.4g}")) for each in curve]
    return pd.DataFrame(columns)


def of_limits(limits: Limits, found: list[dict[str, Any]]) -> list[Line]:
    shown = sorted(range(len(found)), key=lambda j: (limits.scale[j] == 1, not found[j]["binds"]))[:_MOST_SHOWN]
    texts = []
    for j in sorted(shown):
        limit, verdict = found[j], "binds" if found[j]["binds"] else "does not bind"
        if limit["shadow_price"]:
            step = 10.0 ** np.round(np.log10(limits.scale[j]))
            gain = np.format_float_positional(100 * step * limit["shadow_price"], 2, fractional=False, trim="-")
            verdict += f": loosening it by {amount(step)} would gain up to {gain}% in precision"
        texts.append(f"{limit['name']} is {amount(limit['used'])} ({limits.wording(j)}), and {verdict}")
    if len(found) > len(shown):
        texts.append(f"{len(found) - len(shown):,} more limits are met. --json lists them all.")
    return [("" if j else "Limits", text) for j, text in enumerate(texts)]
