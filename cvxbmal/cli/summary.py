"""Results in plain words, as labelled lines for the terminal and the report."""

from pathlib import Path
from typing import Any

import numpy as np

from cvxbmal.cli.options import Work
from cvxbmal.cli.terminal import at_least
from cvxbmal.core.criteria.kiefer import parse_criterion
from cvxbmal.core.errors import counted, listing
from cvxbmal.core.feasible.limits import Limits, amount
from cvxbmal.study.fitting.model import known_names
from cvxbmal.study.selection.batch import Batch, draw_of
from cvxbmal.study.selection.choosing import Choice
from cvxbmal.study.selection.forecasts import typical_ratio
from cvxbmal.study.selection.plan import Plan

Line = tuple[str, str]

_MOST_SHOWN, _MOST_FOR_EXACT = 30, 30
_AIMS = {
    "D": "the smallest joint confidence region",
    "A": "the smallest average variance",
    "E": "the smallest variance in the worst direction",
    "I": "the smallest average variance of prediction",
}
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
    if ridge := work.sample.matrix.ridge:
        lines.append(("Ridge", f"{ridge:g} on each {'standardised ' * work.options.standardize}term"))
    if plan is not None and len(plan.used):
        lines.append(("Labelled", f"{counted(len(plan.used), 'row')} already"))
    if plan is not None and len(plan.X) > len(plan.used):
        lines.append(("Existing", counted(len(plan.X) - len(plan.used), "run")))
    aim = _AIMS.get(criterion, "the smallest power mean of the variances")
    targets = work.options.target or (
        ["the slopes"] if work.sample.response.name == "ordinal" and criterion != "I" else []
    )
    if aimed:
        lines.append(("Aim", f"criterion {criterion}, {aim}" + (f" for {listing(targets)}" if targets else "")))
    return lines


def of_efficiency(work: Work, efficiency: float, n: int, plan: Plan) -> list[Line]:
    if efficiency == 0:
        return [("Efficiency", "0. These rows cannot identify the model.")]
    among = counted(n, "row") + (" within the limits" if work.options.quota or work.options.budget else "")
    lines = [("Efficiency", f"at least {at_least(efficiency)} of the best possible {among} (certified)")]
    if efficiency < 0.99 and n < 5 * len(plan.model.theta):
        lines.append(("", "With so few rows per parameter the proof is loose: the truth may be much higher."))
        if n <= _MOST_FOR_EXACT and not plan.matrix.ridge:
            lines.append(("", "`select --exact` searches for a tight one."))
    return lines


def of_choice(work: Work, choice: Choice, worth: float | None) -> list[Line]:
    batch, plan, n = choice.batch, choice.plan, len(choice.batch)
    lines = of_model(work, plan, aimed=batch.kind != "pilot")
    if plan is not None and batch.efficiency is not None:
        lines += of_efficiency(work, batch.efficiency, n, plan)
        if worth is not None:
            lines.append(
                ("Worth", f"about {worth:,.0f} random rows ({worth / n:.1f} times as many), if the model holds")
            )
        lines.append(("", "If it is only roughly right, these rows can do worse than random: --robust is safe."))
    elif batch.kind == "optimal":
        lines.append(("Warning", "`fit` would give these rows no weight, after a robust batch: pass --robust"))
    elif plan is not None and batch.kind == "robust":
        comparable = all(each.is_random for each in work.sample.rounds)
        if comparable and np.isfinite(ratio := typical_ratio(batch.standard_errors, plan.random_errors(n))):
            lines.append(("Forecast", f"standard errors about {ratio:.0%} of a random batch's (the median over terms)"))
        if choice.is_assisted:
            named = listing([repr(name) for name in work.options.assist], most=4)
            lines.append(("Assisted", f"by {named}: pass the same --assist to `fit`, or these rows may do worse"))
        lines.append(("Efficiency", "not certified: the rows are random, and `fit` will weight them"))
    return lines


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
