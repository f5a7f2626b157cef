"""`cvxbmal select` and `cvxbmal score`."""

from pathlib import Path
from typing import Any

import numpy as np

from cvxbmal.api import efficiency_for
from cvxbmal.cli import summary
from cvxbmal.cli.options import Options, Work, opened
from cvxbmal.cli.terminal import finite_or_none, say, say_json, say_notes
from cvxbmal.core.arrays import Ints
from cvxbmal.core.criteria.kiefer import parse_criterion
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.study.rounds import draw_of
from cvxbmal.study.selection.choosing import Choice, choose
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.scoring import plan_before
from cvxbmal.study.selection.usage import usage_of
from cvxbmal.tables.batches.layout import batch_bytes
from cvxbmal.tables.batches.output import check_destination, write_whole
from cvxbmal.tables.batches.returned import read_batch


def select(
    table: Path,
    n: int,
    robust: bool,
    pilot: bool,
    seed: int,
    output: Path | None,
    report: Path | None,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Pick the N rows of TABLE that are most worth labelling."""
    if robust and pilot:
        raise InputError("--robust and --pilot are two ways to draw: pass one of them.")
    if output is not None and output.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".dta", ".gz", ".tsv"):
        raise InputError(f"A batch is written as CSV, which spreadsheets open: pass -o {output.with_suffix('.csv')}.")
    for path in filter(None, (output, report)):
        check_destination(path, [table, *options["labels"]], force)
    if output is not None and report is not None and output.resolve() == report.resolve():
        raise InputError(f"-o and --report both name {output}: give each its own file.")
    with opened(table, Options(**options)) as work:
        state = work.state
        plan = work.plan() if not pilot or state.can_forecast_a_pilot else None
        kind, constraints = "pilot" if pilot else "robust" if robust else "optimal", work.constraints(state.unavailable)
        choice = choose(state, plan, kind, n, seed, work.notes, constraints)
        batch, worth = choice.batch, choice.worth()
        bounds = choice.limits
        used = usage_of(bounds, batch.indices, choice.selection)
        lines = summary.of_choice(work, choice, worth) + summary.of_limits(bounds, used)
        if output is not None:
            content = batch_bytes(work.table, batch.indices, draw_of(batch), batch.probabilities, state.outcome.column)
            write_whole(output, content, force)
        if report is not None:
            _write_report(report, work, choice, lines, force, output)
    say_notes(work.notes)
    if as_json:
        errors = finite_or_none(batch.standard_errors.to_dict())
        more = {"kind": batch.kind, "random_rows_worth": worth, "standard_errors": errors, "limits": used}
        say_json(_facts(work, plan, batch.indices, batch.efficiency) | more)
        return
    say(summary.headline(work, batch) + "\n" + summary.aligned(lines))
    if output is None:
        say(summary.aligned([("Rows", listing((batch.indices + 1).tolist(), most=30))]))
        say("Pass -o BATCH.csv to save them for labelling.")
    else:
        say(f"Wrote {output}. Fill in its last column, then pass it as --labels to `select` or `fit`.")
    if report is not None:
        say(f"Wrote {report}.")


def _write_report(
    path: Path, work: Work, choice: Choice, lines: list[summary.Line], force: bool, batch: Path | None
) -> None:
    try:
        from cvxbmal.cli.report import page  # matplotlib is slow to import

        write_whole(path, page(work, choice, lines).encode(errors="replace"), force)
    except Exception as error:  # whatever a drawing library raises, the batch is safe and the user is told so
        saved = f" The batch is in {batch}." if batch else " Run again without --report."
        raise InputError(f"No report was written: {str(error).partition(chr(10))[0].rstrip('.')}.{saved}") from None


def score(table: Path, batches: tuple[Path, ...], as_json: bool, **options: Any) -> None:
    """Certify the efficiency of any sample of TABLE's rows, on top of any other labelled rows."""
    with opened(table, Options(**options)) as work:
        state = work.state
        sections = [each for path in batches for each in read_batch(path, work.table, state.outcome.column, work.notes)]
        rows = np.unique(np.concatenate([each.rows for each in sections]))
        plan = plan_before(state, work.required_plan(), rows)
        found = efficiency_for(plan.problem(len(rows), work.constraints(plan.unavailable)), rows, work.monitor)
    say_notes(work.notes)
    if as_json:
        say_json(_facts(work, plan, rows, found))
        return
    say(f"Scored {counted(len(rows), 'row')} of the {state.matrix.n_usable:,} in {Path(work.table.name).name}.")
    say(summary.aligned([*summary.of_model(work, plan), *summary.of_efficiency(work, found, len(rows), plan)]))


def _facts(work: Work, plan: Plan | None, rows: Ints, efficiency: float | None) -> dict[str, Any]:
    return {
        "rows": (rows + 1).tolist(),
        "efficiency": efficiency,
        "criterion": parse_criterion(work.criterion)[0],
        "parameters": summary.parameter_names(work, plan),
        "skipped": len(work.state.matrix.missing),
        "notes": work.notes,
    }
