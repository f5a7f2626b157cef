"""`select --report`: a page that explains the choice."""

from html import escape

import numpy as np
import pandas as pd

from cvxbmal.cli import charts
from cvxbmal.cli.options import Work
from cvxbmal.cli.pages import document, facts, html_table
from cvxbmal.cli.summary import Line, headline, margin_table
from cvxbmal.study.selection.choosing import Choice
from cvxbmal.study.selection.diagnostics import Correlations, prediction_variances
from cvxbmal.study.selection.forecasts import Growth, unassisted_errors
from cvxbmal.study.selection.plan import Plan

_MOST_COLUMNS, _MOST_TERMS = 24, 40
# The pictures are of at most so many of the table's rows, and so many entries of their factors.
_MOST_ROWS, _MOST_ENTRIES = 20_000, 10_000_000
_MEANING = {
    "optimal": "The efficiency is a proof, not an estimate: no other batch of this size could beat this one by more. "
    "It assumes that the model is right, and for a model with a link, that the coefficients so far are.",
    "margin": "The efficiency is a proof, not an estimate: no batch that is forecast to meet the margins is cheaper by "
    "more. It assumes that the model is right, and rests on the standard deviation or the coefficients so far.",
    "robust": "Every row had a known chance of being drawn, higher where it says more about the model. A weighted "
    "fit then estimates what the whole table would give, even if the model is only roughly right. The efficiency is a "
    "proof about the forecast: given what is known so far, no other chances could better it by more.",
    "guided": "Rows with a rare or an extreme response had higher chances. The labels will help to design the next.",
    "pilot": "Rows had the same chance, as far as any limits allow. The responses will help to design the next batch.",
}


def page(work: Work, choice: Choice, lines: list[Line]) -> str:
    batch = choice.batch
    kind = "margin" if batch.kind == "optimal" and choice.request.margin is not None else batch.kind
    kind = "guided" if kind == "pilot" != choice.request.kind and work.sample.knows_responses else kind
    parts = [
        facts(lines),
        f"<p>{_MEANING[kind]}</p>",
        *(f"<p><b>Note.</b> {escape(note)}</p>" for note in work.notes),
        _margin_costs(choice) if choice.curve else "",
        _where(work, choice) if len(batch) else "",
        "" if choice.plan is None or not len(batch) else _forecast(work, choice, choice.plan),
        _as_a_design(choice, choice.plan) if choice.plan and choice.factors is not None else "",
        f"<h2>The rows</h2><details><summary>{len(batch):,} row numbers, counted from 1</summary>",
        f"<p>{', '.join(map(str, batch.indices + 1))}</p></details>",
    ]
    return document(headline(work, batch), parts)


def _margin_costs(choice: Choice) -> str:
    assert choice.search is not None
    table, margins, priced = margin_table(choice), choice.search.margins, choice.request.cost is not None
    unit, name = (margins[0], "margin") if np.ptp(margins) == 0 else (1.0, "margins, as a multiple of those asked for")
    points = [(unit * each.factor, each.cost) for each in choice.curve]
    image = charts.margin_costs(points, unit, name, "cost" if priced else "more labels")
    return f'<h2>What other margins would cost</h2><img alt="Cost against margin" src="{image}">{html_table(table)}'


def _as_a_design(choice: Choice, plan: Plan) -> str:
    rows, (_, r, k) = choice.batch.indices, plan.pool.shape
    region = plan.matrix.random_rows(min(_MOST_ROWS, _MOST_ENTRIES // (r * k)))
    some = f"{len(region):,} random rows of the table" if len(region) < plan.matrix.n_usable else "the table's rows"
    earlier = " The runs already made count too." * bool(len(plan.X))
    text = "<p>The design is for its target alone, and cannot predict the response everywhere.</p>"
    if (variances := prediction_variances(plan, rows, region)) is not None:
        text = (
            f"<p>The variance of prediction over {some}, as a multiple of one response's variance. Lower and flatter "
            f"is better. It is at most {np.median(variances):.3g} on half of them, {variances.mean():.3g} on average, "
            f'and {variances.max():.3g} at worst.{earlier}</p><img alt="Fraction-of-design-space plot" '
            f'src="{charts.design_space(variances)}">'
        )
    return f"<h2>Fraction of design space</h2>{text}{_correlations(Correlations.of(plan, rows, region, _MOST_TERMS))}"


def _correlations(found: Correlations) -> str:
    table, n_terms = found.table, found.n_terms
    if len(table) < 2:
        return ""
    text = (
        "Terms with no correlation are estimated independently, and two with a correlation of 1 cannot be told apart. "
        "Each is coded by taking out, over the table, its mean and the simpler terms that it contains."
    )
    if n_terms > 1 and len(pairs := table.iloc[:n_terms, :n_terms].where(np.tri(n_terms) == 0).stack().dropna().abs()):
        first, second = pairs.idxmax()
        largest = f" The largest in the model is {pairs.max():.2f}, between {first} and {second}."
        text += largest if pairs.max() >= 0.005 else " Those in the model are all uncorrelated."
    text += (
        " Past the black lines are interactions that the model leaves out: if real, each biases the terms that it "
        "correlates with."
        if n_terms < len(table)
        else ""
    )
    text += f" These are the first {_MOST_TERMS} terms." * (n_terms == _MOST_TERMS)
    text += " A grey term does not vary in this design." * bool(table.isna().any(axis=None))
    return (
        f'<h2>Correlations between terms</h2><p>{escape(text)}</p><img alt="Map of the correlations between terms" '
        f'src="{charts.correlations(table, n_terms)}">'
    )


def _where(work: Work, choice: Choice) -> str:
    matrix, rows = work.sample.matrix, choice.batch.indices
    known = [str(work.sample.response.column)] * work.sample.knows_responses
    known += [name for name in matrix.predictors if name not in work.sample.wanted.costly]
    if not known:
        return ""
    columns, sample = known[:_MOST_COLUMNS], matrix.random_rows(_MOST_ROWS)
    size = len(sample)
    values = work.table.take(np.concatenate([sample, rows]), columns)
    figures = "".join(
        f'<figure><figcaption>{escape(name)}</figcaption><img alt="{escape(name)} in the table and in the batch" '
        f'src="{charts.spread(values[name].iloc[:size], values[name].iloc[size:])}"></figure>'
        for name in columns
    )
    some = f" These are the first {len(columns)} predictors." if len(columns) < len(known) else ""
    return (
        '<h2>Where the batch lies</h2><p>The share of <b class="pool">the table</b> (grey) and of '
        f'<b class="chosen">the batch</b> (red) at each value.{some}</p><div class="grid">{figures}</div>'
    )


def _forecast(work: Work, choice: Choice, plan: Plan) -> str:
    batch, n = choice.batch, len(choice.batch)
    random = choice.random_errors(n)
    compared = choice.is_assisted and not choice.search and work.sample.costly is None
    others = {"A robust batch, unassisted": unassisted_errors(work.sample, choice, plan)} if compared else {}
    columns = {
        "This batch, assisted" if others else "This batch": batch.standard_errors,
        **others,
        "A random batch": random,
    }
    shown = {"Term": random.index} | {title: each.map(_number).to_numpy() for title, each in columns.items()}
    shown["Ratio"] = [_number(ratio, ".2f") for ratio in batch.standard_errors / random]
    units = (
        "Until there are responses, they are in units of the noise's standard deviation." if choice.is_unscaled else ""
    )
    basis = "" if choice.search or work.sample.response.name == "mean" else ", if the model holds"
    table = (
        f"<h2>Forecast standard errors</h2><p>For the fit to this batch and any rows already labelled{basis}. "
        f"{units}</p>{html_table(pd.DataFrame(shown))}"
    )
    return table if batch.kind == "pilot" or choice.request.margin is not None else table + _growth(work, choice, plan)


def _growth(work: Work, choice: Choice, plan: Plan) -> str:
    found, n = Growth.of(work.sample, choice, plan), len(choice.batch)
    sizes, curves = (
        found.sizes,
        {
            ("assisted" if choice.is_assisted else choice.batch.kind)
            + ", without the limits" * bool(choice.limits): found.chosen,
            "random": found.random,
        },
    )
    return (
        f"<h2>With more or fewer rows</h2><p>The median over the terms, as a share of a random batch's at {n:,} rows."
        f'</p><img alt="Standard errors against the size of the batch" src="{charts.growth(sizes, curves, n)}">'
    )


def _number(value: float, style: str = "#.3g") -> str:
    return format(value, style).rstrip(".") if np.isfinite(value) else "not estimated"
