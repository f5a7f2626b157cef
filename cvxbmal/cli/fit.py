"""`cvxbmal fit` and `cvxbmal evaluate`."""

import json
from pathlib import Path
from typing import Any

import click

from cvxbmal.cli.options import PATH, Options, labels_option, model_options, opened, seed_option, table_options
from cvxbmal.cli.terminal import finite_or_none, say, say_json, say_notes
from cvxbmal.core.errors import InputError, counted
from cvxbmal.study.evaluation import Bootstrap, run_bootstrap
from cvxbmal.study.fitting import ALARM_LEVEL


@click.command()
@click.argument("table", type=PATH)
@model_options
@labels_option
@click.option("--penalize", is_flag=True, help="Add a weak prior, for when the predictors separate the responses.")
@table_options
def fit(table: Path, penalize: bool, as_json: bool, **options: Any) -> None:
    """Fit the model to the labelled rows of TABLE."""
    with opened(table, Options(**options)) as work:
        if not work.state.rounds:
            raise InputError(
                "No row has a response: pass --labels, or name the response on the left of ~ in --formula."
            )
        found = work.state.fit(work.monitor, penalize)[0]
    say_notes(work.notes)
    if as_json:
        series = {"coefficients": found.coefficients, "standard_errors": found.standard_errors, **found.intervals()}
        facts = {name: finite_or_none(values.to_dict()) for name, values in series.items()}
        more = {"n": found.n, "weighted": found.weighted, "disagreement": found.disagreement}
        say_json(facts | more | {"notes": [*work.notes, *found.notes]})
    else:
        how = "weighted by how they were drawn, with sandwich errors" if found.weighted else "by maximum likelihood"
        say(f"Fitted the {work.state.outcome.name} model to {counted(found.n, 'labelled row')}, {how}.\n\n{found!r}")
        if found.disagreement is not None and found.disagreement >= ALARM_LEVEL:
            say(f"\nThe optimal rows show no sign of disagreeing with the random pilot (p = {found.disagreement:.2f}).")
            say("That test can miss a wrong model, above all if the pilot is small.")
    for note in found.notes:
        say(f"Warning: {note}", err=True)


@click.command()
@click.argument("table", type=PATH)
@click.option(
    "-n", "sizes", type=int, multiple=True, required=True, metavar="N", help="Rows in all, with the pilot. May repeat."
)
@model_options
@click.option(
    "--pilot",
    "pilots",
    type=float,
    multiple=True,
    default=[0.3],
    metavar="SHARE",
    help="Its share of N. May repeat. [default: 0.3]",
)
@click.option("--criterion", metavar="C", default="A", show_default=True, help="D, A, E, I or Kiefer's p.")
@click.option("-B", "--replicates", default=200, show_default=True, help="How many resampled tables.")
@click.option("--simulate", is_flag=True, help="Draw responses from the fitted model, so that it is exactly right.")
@click.option("--terms", is_flag=True, help="Also show each term's figures.")
@click.option("--workers", type=int, help="How many processes. [default: one for each core]")
@seed_option
@table_options
def evaluate(
    table: Path,
    sizes: tuple[int, ...],
    pilots: tuple[float, ...],
    replicates: int,
    simulate: bool,
    terms: bool,
    workers: int | None,
    seed: int,
    as_json: bool,
    **options: Any,
) -> None:
    """Compare optimal, robust and random samples, by the bootstrap, on a TABLE that is fully labelled."""
    with opened(table, Options(**options)) as work:
        settings = Bootstrap(sizes, pilots, work.criterion, replicates, simulate, seed, workers)
        found = run_bootstrap(work.state, settings, work.notes, work.monitor)
    say_notes(work.notes)
    if as_json:
        frames = {"summary": found.summary, "terms": found.terms}
        say_json({name: json.loads(frame.to_json(orient="records")) for name, frame in frames.items()})
        return
    say(f"Error about the fit to all rows, over a random sample's, on {'simulated' if simulate else 'real'} responses.")
    say(f"A ratio below 1 beats random, and ± is one Monte Carlo standard error.\n\n{found!r}")
    if terms:
        say("\n" + found.terms[found.terms["method"] != "random"].to_string(index=False, float_format="{:.3f}".format))
