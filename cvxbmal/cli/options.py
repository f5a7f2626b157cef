"""The options that commands share, and the model that they describe."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.core import ParameterSource
from formulaic import SimpleFormula

from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria import parse_criterion
from cvxbmal.core.errors import InputError
from cvxbmal.study.columns import require_columns
from cvxbmal.study.design import Design, build_design, default_formula, parse_formula, predictors_of
from cvxbmal.tables.table import Table, load_table

Command = Callable[..., Any]
PATH = click.Path(path_type=Path)


def combined(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


model_options = combined(
    click.option(
        "--formula",
        metavar="F",
        help="The model's terms, such as 'age + I(age**2) + site'. [default: an intercept and every column]",
    ),
    click.option("--exclude", metavar="COL", multiple=True, help="Leave a column out of the model. May repeat."),
    click.option("--criterion", metavar="C", default="D", show_default=True, help="D, A, E, I or Kiefer's p."),
    click.option("--target", metavar="TERM", multiple=True, help="Estimate only this term well. May repeat."),
    click.option(
        "--standardize/--no-standardize",
        default=True,
        help="Judge precision on terms scaled to variance 1, or in the table's own units. D and I do not depend on it.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the table leaves it unclear."),
    click.option("--no-header", is_flag=True, help="The first line is data. Columns are named x1, x2, ..."),
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of a summary.")


def require_defaults(names: Iterable[str], complaint: str) -> None:
    """Refuse any of these options that was given, since it would have no effect."""
    context = click.get_current_context()
    for option in context.command.params:
        if option.name in names and context.get_parameter_source(option.name) is not ParameterSource.DEFAULT:
            raise InputError(f"{option.opts[-1]} {complaint}")


@dataclass(frozen=True)
class Model:
    table: Table
    design: Design
    criterion: str | float
    target: Floats | None
    target_names: list[str]

    @property
    def notes(self) -> list[str]:
        return self.table.notes + self.design.notes

    @property
    def skipped(self) -> int:
        return len(self.table.frame) - len(self.design.rows)


def load_model(
    path: Path,
    *,
    formula: str | None = None,
    exclude: tuple[str, ...] = (),
    criterion: str = "D",
    target: tuple[str, ...] = (),
    standardize: bool = True,
    decimal: str | None = None,
    no_header: bool = False,
) -> Model:
    aim = criterion_of(criterion)
    name, _ = parse_criterion(aim)
    if name == "I" and target:
        raise InputError("Criterion I sets its own target, the table's predictions: use --criterion A with --target.")
    table = load_table(path, header=not no_header, decimal=decimal)
    frame = table.frame
    require_columns(exclude, frame)
    columns = [column for column in frame.columns if column not in exclude]
    notes: list[str] = []
    terms = default_formula(frame, columns, notes) if formula is None else parse_formula(formula, columns)
    if not isinstance(terms, SimpleFormula):
        raise InputError(f"--formula takes only the right-hand side of {formula!r}: remove the part before ~.")
    if clash := [column for column in predictors_of(terms, frame) if column in exclude]:
        raise InputError(f"Column {clash[0]!r} is both in --formula and in --exclude: remove it from one.")
    design = build_design(frame, terms, notes, first_row=1)
    wanted = design.columns_of(target)
    G = design.standardiser() if standardize and (wanted or name not in "DI") else np.eye(len(design.names))
    return Model(
        table, design, aim, G[wanted] if wanted else None if name in "DI" else G, [design.names[j] for j in wanted]
    )


def criterion_of(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text
