"""`cvxbmal fit` and `cvxbmal evaluate`."""

import json
from pathlib import Path
from typing import Any

from cvxbmal.cli import results
from cvxbmal.cli.options import Options, Work, check_destinations, opened
from cvxbmal.cli.pages import write_report
from cvxbmal.cli.terminal import finite_or_none, say, say_json, say_notes
from cvxbmal.study.estimation.diagnostics import ALARM_LEVEL
from cvxbmal.study.estimation.inference import Inference, infer
from cvxbmal.study.evaluation import Bootstrap, run_bootstrap
from cvxbmal.tables.batches.predicted import require_writable, write_predictions


def fit(
    table: Path, penalize: bool, output: Path | None, report: Path | None, force: bool, as_json: bool, **options: Any
) -> None:
    """Fit the model to the labelled rows of TABLE."""
    check_destinations(output, report, [table, *options["labels"]], force)
    if output is not None:
        require_writable(output)
    with opened(table, Options(**options)) as work:
        work.sample.require_labels("pass --labels, or name the response on the left of ~ in --formula")
        inference = infer(work.sample, work.monitor, penalize, work.standardize)
        if output is not None:
            write_predictions(output, inference.predictions.columns, inference.predictions.blocks(), force)
            work.notes.extend(inference.predictions.notes)
        if report is not None:
            write_report(report, "fit_report", (work, inference), force, "Run again without --report.")
    say_notes(work.notes)
    if as_json:
        say_json(_facts(work, inference))
    else:
        _say_fit(work, inference)
        for path in filter(None, (output, report)):
            say(f"Wrote {path}.")
    for note in inference.warnings:
        say(f"Warning: {note}", err=True)


def _facts(work: Work, inference: Inference) -> dict[str, Any]:
    found = inference.fit
    names = {"estimate": "coefficients", "standard_error": "standard_errors", "p_value": "p_values"}
    facts = {name: finite_or_none(values.to_dict()) for name, values in found.to_frame().rename(columns=names).items()}
    more = {"n": found.n, "weighted": found.weighted, "disagreement": found.disagreement}
    return facts | more | {"notes": [*work.notes, *found.notes]}


def _say_fit(work: Work, inference: Inference) -> None:
    found = inference.fit
    say(f"{results.headline(work.sample, inference)}\n\n{found!r}")
    if (ratios := results.ratios(work.sample, inference)) is not None:
        say(f"\n{ratios.to_string(float_format='{:.4g}'.format)}")
    if work.sample.is_about_table:
        say(f"\n{results.scope(work.sample)}")
    for remark in found.notes[len(inference.warnings) :]:
        say(f"\n{remark}")
    if found.disagreement is not None and found.disagreement >= ALARM_LEVEL:
        say(f"\nThe optimal rows show no sign of disagreeing with the random pilot (p = {found.disagreement:.2f}).")
        say("That test can miss a wrong model, above all if the pilot is small.")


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
