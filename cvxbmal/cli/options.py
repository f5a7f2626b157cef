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
from cvxbmal.study.sample.batch_files import with_batch_file
from cvxbmal.study.sample.runs import matrix_of_runs
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.sample.settings import Settings
from cvxbmal.study.sample.stored import about_changes, agreed, stored_in
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.planning import plan_for
from cvxbmal.study.selection.request import Request
from cvxbmal.study.selection.scoring import plan_before
from cvxbmal.tables.batches.output import check_destination
from cvxbmal.tables.batches.returned import BatchFile
from cvxbmal.tables.files import open_table
from cvxbmal.tables.table import Table

_MODEL_OPTIONS = ("formula", "exclude", "family", "link", "levels", "assist", "ridge", "costly")
# These may be given alone, beside the model of a batch file.
_SEPARATE = ("about", "keep_case", "standardize", "cluster", "probabilities")


def is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) not in (None, ParameterSource.DEFAULT)


def require_defaults(names: Iterable[str], complaint: str) -> None:
    """Refuse any of these options that was given, since it would have no effect."""
    for option in click.get_current_context().command.params:
        if option.name in names and is_given(option.name):
            raise InputError(f"{option.opts[-1]} {complaint}")


def check_destinations(output: Path | None, report: Path | None, inputs: list[Path], force: bool) -> None:
    for path in filter(None, (output, report)):
        check_destination(path, inputs, force)
    if output is not None and report is not None and output.resolve() == report.resolve():
        raise InputError(f"-o and --report both name {output}: give each its own file.")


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
    about: str = "population"
    costly: tuple[str, ...] = ()
    cluster: str | None = None
    probabilities: str | None = None
    repeats: str | None = None
    existing: Path | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    keep_case: bool = False
    no_header: bool = False
    header: int | None = None
    scheduler: str | None = None

    def settings(self) -> Settings:
        return Settings.of(
            self.formula,
            self.family,
            link=self.link,
            levels=None if self.levels is None else self.levels.split(","),
            exclude=self.exclude,
            assist=self.assist,
            ridge=self.ridge,
            about=self.about,
            costly=self.costly,
            cluster=self.cluster,
            probabilities=self.probabilities,
            keep_case=self.keep_case,
        )


OPTION_NAMES = [field.name for field in fields(Options)]


@dataclass(frozen=True)
class Work:
    """A table opened as a study, with its labels.

    Attributes:
        notes: Gathers what the user must be told.
        was_robust: Whether a batch file says that its study is.
    """

    table: Table
    sample: Sample
    options: Options
    monitor: Monitor
    notes: list[str]
    was_robust: bool = False

    @property
    def criterion(self) -> str | float:
        return criterion_of(self.options.criterion)

    @property
    def standardize(self) -> bool:
        return self.options.standardize and self.sample.settings.standardize

    @property
    def repeats(self) -> float:
        text = (self.options.repeats or "1").strip().lower()
        if text not in ("any", "inf") and not (text.isdecimal() and int(text)):
            raise InputError(f"--repeats must be a whole number from 1, or 'any', not {self.options.repeats!r}.")
        return math.inf if text in ("any", "inf") else int(text)

    def runs(self, path: Path) -> Floats:
        reading = {"decimal": self.options.decimal, "encoding": self.options.encoding, "first_row": 1}
        X, notes = matrix_of_runs(path, self.sample, **reading)
        self.notes.extend(notes)
        return X

    def request(self, **asked: Any) -> Request:
        """Return what the shared options ask of a batch, but for its limits, together with what else is `asked`."""
        options = self.options
        return Request(
            criterion=self.criterion,
            target=options.target or None,
            standardize=self.standardize,
            repeats=self.repeats,
            existing=None if options.existing is None else self.runs(options.existing),
            **asked,
        )

    def constraints(self, unavailable: Ints) -> list[Any]:
        if not (self.options.quota or self.options.budget):
            return []
        from cvxbmal.cli.limits import constraints_of  # SciPy's optimisers are slow to import

        return constraints_of(self.sample, self.options.quota, self.options.budget, unavailable)

    def required_plan(self, before: Ints | None = None) -> Plan:
        """Return the plan, as it stood before any of these rows were labelled."""
        self.sample.require_known_predictors()
        if (plan := plan_for(self.sample, self.request(), self.monitor)) is None:
            family = self.sample.response.name
            raise InputError(f"A {family} model needs coefficients for this: pass --labels with a pilot.")
        self.notes.extend(plan.notes)
        return plan if before is None else plan_before(self.sample, plan, before)


def _is_response(stored: Settings, given: Settings) -> bool:
    """Whether a predictor that was labelled is now the response."""
    return (given.formula or "").partition("~")[0].strip(" `") in stored.costly


def _settled(options: Options, stored: list[Settings]) -> tuple[Settings, list[str]]:
    """Return the files' settings if the command gives no model, or else its own, with notes on what those change."""
    settings = replace(options.settings(), standardize=options.standardize or not options.ridge)
    if stored and not any(map(is_given, _MODEL_OPTIONS)):
        own, settings = settings, agreed(stored)
        own = replace(own, keep_case=options.keep_case, standardize=options.standardize or not settings.ridge)
        settings = replace(settings, **{name: getattr(own, name) for name in _SEPARATE if is_given(name)})
    for each in (each for each in stored if each.costly and not settings.costly and not _is_response(each, settings)):
        raise InputError(f"{each.source} holds labels of a predictor: pass --costly {each.costly[0]} too.")
    return settings, about_changes(stored, settings)


@contextlib.contextmanager
def opened(path: Path, options: Options) -> Iterator[Work]:
    criterion_of(options.criterion)
    if options.header and options.no_header:
        raise InputError("--header and --no-header contradict each other: pass one of them.")
    files = [BatchFile.of(path) for path in options.labels]
    settings, changes = _settled(options, stored := stored_in(files))
    with connected(options.scheduler), running(None, True) as monitor:
        table = open_table(
            path,
            sheet=options.sheet,
            header=options.header or not options.no_header,
            decimal=options.decimal,
            encoding=options.encoding,
            keep_case=settings.keep_case,
            first_row=1,
            on_dask=options.scheduler is not None,
            monitor=monitor,
        )
        sample = Sample.of(table, settings, monitor)
        sample = sample.noting(*changes)
        for file in files:
            sample = with_batch_file(sample, file, options.decimal)
        yield Work(table, sample, options, monitor, list(sample.notes), any(each.robust for each in stored))
