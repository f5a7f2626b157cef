"""The options that commands share, and the study that they describe."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from cvxbmal.cli.cluster import connected
from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.kiefer import parse_criterion
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.progress import running
from cvxbmal.study.labelling import with_batch_file
from cvxbmal.study.responses import Outcome
from cvxbmal.study.selection.choosing import with_runs
from cvxbmal.study.selection.guesses import plan_for
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.runs import matrix_of_runs
from cvxbmal.study.selection.scoring import plan_before
from cvxbmal.study.selection.targets import wanted_parameters
from cvxbmal.study.state import State
from cvxbmal.tables.files import open_table
from cvxbmal.tables.table import Table


def require_defaults(names: Iterable[str], complaint: str) -> None:
    """Refuse any of these options that was given, since it would have no effect."""
    context = click.get_current_context()
    for option in context.command.params:
        if option.name in names and context.get_parameter_source(option.name) is not ParameterSource.DEFAULT:
            raise InputError(f"{option.opts[-1]} {complaint}")


def criterion_of(text: str) -> str | float:
    criterion: str | float = text
    with contextlib.suppress(ValueError):
        criterion = float(text)
    parse_criterion(criterion)
    return criterion


@dataclass(frozen=True)
class Options:
    """The shared options, as click passes them."""

    formula: str | None = None
    exclude: tuple[str, ...] = ()
    family: str = "linear"
    link: str | None = None
    levels: str | None = None
    assist: tuple[str, ...] = ()
    labels: tuple[Path, ...] = ()
    criterion: str = "D"
    target: tuple[str, ...] = ()
    standardize: bool = True
    quota: tuple[str, ...] = ()
    budget: tuple[str, ...] = ()
    ridge: float | None = None
    repeats: str | None = None
    existing: Path | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    keep_case: bool = False
    no_header: bool = False
    header: int | None = None
    scheduler: str | None = None


OPTION_NAMES = [field.name for field in fields(Options)]


@dataclass(frozen=True)
class Work:
    """A table opened as a study, with its labels. `notes` gathers what the user must be told."""

    table: Table
    state: State
    options: Options
    monitor: Monitor
    notes: list[str]

    @property
    def criterion(self) -> str | float:
        return criterion_of(self.options.criterion)

    @property
    def repeats(self) -> float:
        text = (self.options.repeats or "1").strip().lower()
        if text not in ("any", "inf") and not (text.isdecimal() and int(text)):
            raise InputError(f"--repeats must be a whole number from 1, or 'any', not {self.options.repeats!r}.")
        return math.inf if text in ("any", "inf") else int(text)

    def runs(self, path: Path) -> Floats:
        reading = {"decimal": self.options.decimal, "encoding": self.options.encoding, "first_row": 1}
        return matrix_of_runs(path, self.table, self.state.matrix, self.notes, **reading)

    def with_runs(self, plan: Plan | None, kind: str = "optimal", exact: bool = False) -> Plan | None:
        existing = None if self.options.existing is None else self.runs(self.options.existing)
        return with_runs(plan, kind, self.repeats, existing, exact, self.notes)

    def constraints(self, unavailable: Ints) -> list[Any]:
        if not (self.options.quota or self.options.budget):
            return []
        from cvxbmal.cli.limits import constraints_of  # SciPy's optimisers are slow to import

        return constraints_of(self.table, self.options.quota, self.options.budget, unavailable)

    def plan(self, uncertain: bool = False, seed: int = 0) -> Plan | None:
        target, standardize = self.options.target or None, self.options.standardize
        plan = plan_for(
            self.state, self.monitor, self.notes, self.criterion, target, standardize, None, uncertain, seed
        )
        if plan is None and not self.state.outcome.is_categorical:
            wanted_parameters(self.state.matrix, self.state.blank_model(), target)  # a typo should not wait a round
        return plan

    def required_plan(self, before: Ints | None = None) -> Plan:
        """Return the plan, as it stood before any of these rows were labelled."""
        if (plan := self.plan()) is not None and before is not None:
            plan = plan_before(self.state, plan, before)
        if (plan := self.with_runs(plan)) is None:
            raise InputError(f"A {self.options.family} model needs coefficients for this: pass --labels with a pilot.")
        return plan


@contextlib.contextmanager
def opened(path: Path, options: Options) -> Iterator[Work]:
    criterion_of(options.criterion)
    if options.header and options.no_header:
        raise InputError("--header and --no-header contradict each other: pass one of them.")
    outcome = Outcome.of(options.family, options.link, None if options.levels is None else options.levels.split(","))
    outcome = replace(outcome, keep_case=outcome.keep_case or options.keep_case)
    with connected(options.scheduler), running(None, True) as monitor:
        table = open_table(
            path,
            sheet=options.sheet,
            header=options.header or not options.no_header,
            decimal=options.decimal,
            encoding=options.encoding,
            keep_case=outcome.keep_case,
            first_row=1,
            on_dask=options.scheduler is not None,
            monitor=monitor,
        )
        state = State.of(table, options.formula, outcome, options.exclude, monitor, options.ridge).assisted_by(
            options.assist
        )
        work = Work(table, state, options, monitor, list(state.notes))
        for labels in options.labels:
            state = with_batch_file(state, labels, options.decimal, work.notes)
        yield replace(work, state=state)
