"""`cvxbmal select` and `cvxbmal score`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from cvxbmal import api
from cvxbmal.cli.options import PATH, Model, json_option, load_model, model_options
from cvxbmal.cli.summary import aim_line, efficiency_lines, model_line, worth_line
from cvxbmal.cli.terminal import say, say_json, say_notes
from cvxbmal.core.arrays import is_member
from cvxbmal.core.criteria import parse_criterion
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.progress import reporting
from cvxbmal.study.worth import random_rows_worth
from cvxbmal.tables.batch import batch_bytes, read_rows
from cvxbmal.tables.output import check_destination, write_whole


@click.command()
@click.argument("table", type=PATH)
@click.option("-n", "n", type=click.IntRange(min=1), required=True, metavar="N", help="How many rows to pick.")
@model_options
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="S", help="The same seed gives the same rows.")
@click.option("-o", "--output", type=PATH, metavar="BATCH.csv", help="Write the chosen rows, ready for labelling.")
@click.option("--force", is_flag=True, help="Replace the output file if it exists.")
@json_option
def select(table: Path, n: int, seed: int, output: Path | None, force: bool, as_json: bool, **options: Any) -> None:
    """Pick the N rows of TABLE that are most worth labelling."""
    if output is not None:
        check_destination(output, [table], force)
    with reporting(True) as report:
        model = load_model(table, **options)
        design = model.design
        if n > len(design.rows):
            skipped = f" ({model.skipped:,} more lack a predictor)" if model.skipped else ""
            raise InputError(
                f"-n {n} is more than the {counted(len(design.rows), 'row')} of {table}{skipped}: choose fewer."
            )
        if n < (least := len(model.target_names or design.names)):
            raise InputError(
                f"-n {n} cannot identify {least} parameters: choose at least {least} rows, or a smaller model."
            )
        chosen = api.select(design.X, n, model.criterion, target=model.target, seed=seed, progress=report or False)
        worth = random_rows_worth(chosen)
    rows = design.rows[chosen.indices]
    if output is not None:
        write_whole(output, batch_bytes(model.table, rows), force)
    say_notes(model.notes)
    if as_json:
        say_json(_facts(model, rows, chosen.efficiency) | {"random_rows_worth": worth})
        return
    say(f"Chose {n:,} of the {counted(len(design.rows), 'usable row' if model.skipped else 'row')} in {table.name}.")
    say("\n".join([*_description(model, chosen.efficiency, n), worth_line(worth, n)]))
    if output is not None:
        say(f"Wrote {output}. Its last column is blank, for the responses.")
    else:
        say(f"Rows:       {listing((rows + 1).tolist(), most=30)}\nPass -o BATCH.csv to save them for labelling.")


@click.command()
@click.argument("table", type=PATH)
@click.option(
    "--rows",
    "batches",
    type=PATH,
    metavar="BATCH",
    multiple=True,
    required=True,
    help="A CSV file whose `row` column lists the sample, counting from 1. May repeat.",
)
@model_options
@json_option
def score(table: Path, batches: tuple[Path, ...], as_json: bool, **options: Any) -> None:
    """Certify the efficiency of any sample of TABLE's rows."""
    with reporting(True) as report:
        model = load_model(table, **options)
        design = model.design
        rows = np.unique(np.concatenate([read_rows(batch, model.table) for batch in batches]))
        if (lacking := rows[~is_member(rows, design.rows)]).size:
            raise InputError(f"Row {lacking[0] + 1} is in the sample but lacks a predictor: remove it, or fill it in.")
        indices = np.searchsorted(design.rows, rows)
        found = api.efficiency(design.X, indices, model.criterion, target=model.target, progress=report or False)
    say_notes(model.notes)
    if as_json:
        say_json(_facts(model, rows, found))
        return
    say(f"Scored {counted(len(rows), 'row')} of the {len(design.rows):,} in {table.name}.")
    say("\n".join(_description(model, found, len(rows))))


def _description(model: Model, efficiency: float, n: int) -> list[str]:
    names = model.design.names
    return [
        model_line("linear", names),
        aim_line(model.criterion, model.target_names),
        *efficiency_lines(efficiency, n, len(names)),
    ]


def _facts(model: Model, rows: Any, efficiency: float) -> dict[str, Any]:
    return {
        "rows": (rows + 1).tolist(),
        "efficiency": efficiency,
        "criterion": parse_criterion(model.criterion)[0],
        "parameters": model.design.names,
        "skipped": model.skipped,
        "notes": model.notes,
    }
