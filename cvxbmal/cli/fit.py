"""`cvxbmal fit` and `cvxbmal evaluate`."""

import json
from pathlib import Path
from typing import Any

from cvxbmal.cli.options import Options, opened
from cvxbmal.cli.terminal import finite_or_none, say, say_json, say_notes
from cvxbmal.core.errors import InputError, counted
from cvxbmal.study.estimation.diagnostics import ALARM_LEVEL
from cvxbmal.study.estimation.inference import infer
from cvxbmal.study.evaluation import Bootstrap, run_bootstrap


def fit(table: Path, penalize: bool, as_json: bool, **options: Any) -> None:
    """Fit the model to the labelled rows of TABLE."""
    with opened(table, Options(**options)) as work:
        if not work.sample.rounds:
            raise InputError(
                "No row has a response: pass --labels, or name the response on the left of ~ in --formula."
            )
        inference = infer(work.sample, work.monitor, penalize, work.options.standardize)
    found, gain = inference.fit, inference.estimate.gain
    say_notes(work.notes)
    if as_json:
        series = {"coefficients": found.coefficients, "standard_errors": found.standard_errors, **found.intervals()}
        facts = {name: finite_or_none(values.to_dict()) for name, values in series.items()}
        more = {"n": found.n, "weighted": found.weighted, "disagreement": found.disagreement}
        say_json(facts | more | {"notes": [*work.notes, *found.notes]})
    else:
        how = "weighted by how they were drawn, with sandwich errors" if found.weighted else "by maximum likelihood"
        how += ", with sandwich errors" * (inference.estimate.influence is not None and not found.weighted)
        how += ", with a ridge" * bool(work.options.ridge)
        how = "weighted and assisted, with sandwich errors" if gain else how
        say(f"Fitted the {work.sample.response.name} model to {counted(found.n, 'labelled row')}, {how}.\n\n{found!r}")
        if gain:
            say(f"\n{gain}")
        if found.disagreement is not None and found.disagreement >= ALARM_LEVEL:
            say(f"\nThe optimal rows show no sign of disagreeing with the random pilot (p = {found.disagreement:.2f}).")
            say("That test can miss a wrong model, above all if the pilot is small.")
    for note in inference.warnings:
        say(f"Warning: {note}", err=True)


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
        found, notes = run_bootstrap(work.sample, settings, work.monitor)
    say_notes([*work.notes, *notes])
    if as_json:
        frames = {"summary": found.summary, "terms": found.terms}
        say_json({name: json.loads(frame.to_json(orient="records")) for name, frame in frames.items()})
        return
    say(f"Error about the fit to all rows, over a random sample's, on {'simulated' if simulate else 'real'} responses.")
    say(f"A ratio below 1 beats random, and ± is one Monte Carlo standard error.\n\n{found!r}")
    if terms:
        say("\n" + found.terms[found.terms["method"] != "random"].to_string(index=False, float_format="{:.3f}".format))
