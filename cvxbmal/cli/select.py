"""`cvxbmal select` and `cvxbmal score`."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from cvxbmal.api import allowed_rows, efficiency_for
from cvxbmal.cli import summary
from cvxbmal.cli.options import Options, Work, check_destinations, opened, require_defaults
from cvxbmal.cli.pages import write_report
from cvxbmal.cli.terminal import finite_or_none, say, say_json, say_notes
from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.kiefer import parse_criterion
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.progress import seconds_of
from cvxbmal.study.selection.batch import require_csv, swaying, write_batch
from cvxbmal.study.selection.choosing import choose
from cvxbmal.study.selection.costs import costs_of
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.planning import plan_for
from cvxbmal.study.selection.scoring import efficiency_of_runs
from cvxbmal.study.selection.usage import usage_of
from cvxbmal.tables.batches.returned import BatchFile, NoRowColumnError, read_batch


def select(
    table: Path,
    n: int | None,
    margin: tuple[str, ...],
    cost: str | None,
    sd: float | None,
    robust: bool,
    pilot: bool,
    uncertain: bool,
    exact: bool,
    time_limit: float | None,
    seed: int,
    output: Path | None,
    blind: bool,
    hide: tuple[str, ...],
    report: Path | None,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Pick the rows of TABLE that are most worth labelling."""
    if n is None and not (margin or options["budget"]):
        raise click.UsageError("Missing option '-n': say how many rows to pick, or give --margin or --budget.")
    margins = _margins(margin)
    if robust and pilot:
        raise InputError("--robust and --pilot are two ways to draw: pass one of them.")
    if output is None:
        require_defaults(("blind", "hide"), "shapes the batch file: pass -o BATCH.csv too.")
    else:
        require_csv(output, "pass -o")
    check_destinations(output, report, [table, *options["labels"], *filter(None, [options["existing"]])], force)
    with opened(table, Options(**options)) as work:
        sample = work.sample
        work.table.require_columns(hide)
        kind = "pilot" if pilot else "robust" if robust or sample.settings.robust else "optimal"
        if kind == "optimal" and work.was_robust and sample.response.name != "mean":
            work.notes.append("The earlier batches were chosen with --robust, but this command leaves it out.")
        asked = {"margin": margins, "cost": costs_of(cost, sample), "sd": sd}
        request = work.request(n=n, kind=kind, uncertain=uncertain, exact=exact, seed=seed, **asked)
        plan = plan_for(sample, request, work.monitor)
        constraints = work.constraints(sample.unavailable if plan is None else plan.unavailable)
        with _searching(work, time_limit, exact):
            choice = choose(sample, plan, replace(request, constraints=constraints))
        work.notes.extend(choice.batch.notes)
        batch, worth = choice.batch, choice.worth()
        bounds = choice.limits
        used = usage_of(bounds, batch.indices, choice.selection, None if choice.drawn is None else choice.drawn.binding)
        lines = summary.of_choice(work, choice, worth) + summary.of_limits(bounds, used)
        if output is not None and len(batch):
            write_batch(batch, output, blind, hide, force)
            if shown := [repr(name) for name in swaying(batch) if not (blind or name in hide)]:
                work.notes.append(
                    f"Whoever labels {output} will see {listing(shown, most=4)}, and may be swayed by it. "
                    "--blind leaves that out, and shuffles the lines."
                )
        if report is not None:
            saved = f"The batch is in {output}." if output and len(batch) else "Run again without --report."
            write_report(report, "report", (work, choice, lines), force, saved)
    say_notes(work.notes)
    if as_json:
        errors = finite_or_none(batch.standard_errors.to_dict())
        more = {"kind": batch.kind, "random_rows_worth": worth, "standard_errors": errors, "limits": used}
        more |= {"cost": batch.cost, "margins": finite_or_none(batch.margins.to_dict())}
        more |= {"margin_costs": [asdict(each) for each in choice.curve]} if choice.curve else {}
        work.notes.extend(choice.about_size)
        say_json(_facts(work, plan, batch.indices, batch.efficiency) | more)
        return
    say(summary.headline(work, batch) + "\n" + summary.aligned(lines))
    if (forecast := summary.forecast_table(choice)) is not None:
        say(f"\n{forecast.to_string(float_format='{:.3g}'.format, max_rows=40)}\n")
    if choice.curve:
        say(f"{summary.margin_table(choice).to_string(index=False)}\n")
    if not len(batch):
        say("There is nothing more to label, and no batch file was written.")
    elif output is None:
        say(summary.aligned([("Rows", listing((batch.indices + 1).tolist(), most=30))]))
        say("Pass -o BATCH.csv to save them for labelling.")
    else:
        last = f"last {blanks} columns" if (blanks := len(sample.wanted.columns)) > 1 else "last column"
        say(f"Wrote {output}. Fill in its {last}, then pass it as --labels to `select` or `fit`.")
    if report is not None:
        say(f"Wrote {report}.")


def _margins(texts: tuple[str, ...]) -> dict[str | None, float] | None:
    found: dict[str | None, float] = {}
    for text in texts:
        term, _, number = text.rpartition("=")
        if (term.strip() or None) in found:
            raise InputError(f"--margin is given twice for {term.strip() or 'every term'}: keep one.")
        try:
            found[term.strip() or None] = float(number)
        except ValueError:
            raise InputError(f"--margin takes M or TERM=M with a plain number, such as 0.05, not {text!r}.") from None
    return found or None


@contextlib.contextmanager
def _searching(work: Work, time_limit: float | None, exact: bool) -> Iterator[None]:
    """Keep the clock for the search alone. In an exact one, the first Ctrl-C only makes the time run out."""
    before, catching = signal.getsignal(signal.SIGINT), exact and threading.current_thread() is threading.main_thread()

    def stop(*_: Any) -> None:
        work.monitor.allow(0.0)
        signal.signal(signal.SIGINT, before)

    work.monitor.allow(seconds_of(time_limit))
    if catching:
        signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        work.monitor.allow(None)
        if catching:
            signal.signal(signal.SIGINT, before)


def score(table: Path, batches: tuple[Path, ...], as_json: bool, **options: Any) -> None:
    """Certify the efficiency of any sample of TABLE's rows, on top of any other labelled rows."""
    with opened(table, Options(**options)) as work:
        sample = work.sample
        rows, runs = _listed(work, batches)
        plan, n = work.required_plan(before=rows), len(rows) + len(runs)
        X = np.vstack([sample.matrix.take(rows), runs])
        repeated = len(np.unique(X if len(runs) else rows, axis=0)) < n or n > sample.matrix.n_usable
        if repeated and work.options.repeats is None:
            work.notes.append("The design repeats a run, so it was compared with those that may repeat any.")
            plan = replace(plan, repeats=math.inf)
        constraints = work.constraints(plan.unavailable)
        if len(runs):
            if constraints:
                work.notes.append("The limits hold for the designs that it was compared with. It was not checked.")
            found = efficiency_of_runs(plan, X, constraints)
        else:
            problem = plan.problem(n, constraints, plan.is_wide)
            found = efficiency_for(problem, allowed_rows(problem, rows, first_row=1), work.monitor)
    say_notes(work.notes)
    if as_json:
        say_json(_facts(work, plan, rows, found))
        return
    scored = (
        f"{counted(n, 'run')} against the rows"
        if len(runs)
        else f"{counted(n, 'row')} of the {sample.matrix.n_usable:,}"
    )
    say(f"Scored {scored} in {Path(work.table.name).name}.")
    say(summary.aligned([*summary.of_model(work, plan), *summary.of_efficiency(work, found, n, plan)]))


def _listed(work: Work, paths: tuple[Path, ...]) -> tuple[Ints, Floats]:
    """Return the sorted uses of the table's rows that the files list, and the model matrix of their other runs."""
    once, again, runs = [np.arange(0)], [np.arange(0)], [np.zeros((0, work.sample.matrix.width))]
    for path in paths:
        try:
            sections, notes = read_batch(BatchFile.of(path), work.table, work.sample.wanted, work.repeats > 1)
            work.notes.extend(notes)
        except NoRowColumnError as error:
            try:
                runs.append(work.runs(path))
            except InputError as other:
                raise InputError(f"{error} Or it may hold the predictors' values, but {other}") from None
            continue
        for section in sections:
            repeats = np.array([draw.repeats or work.repeats > 1 for draw in section.draws])
            once.append(section.rows[~repeats])
            again.append(section.rows[repeats])
    return np.sort(np.concatenate([np.unique(np.concatenate(once)), *again])), np.vstack(runs)


def _facts(work: Work, plan: Plan | None, rows: Ints, efficiency: float | None) -> dict[str, Any]:
    return {
        "rows": (rows + 1).tolist(),
        "efficiency": efficiency,
        "criterion": parse_criterion(work.criterion)[0],
        "parameters": summary.parameter_names(work, plan),
        "skipped": len(work.sample.matrix.missing),
        "notes": work.notes,
    }
