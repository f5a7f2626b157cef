"""`Study`: a table and a formula, through rounds of labelling, to a fit."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Ints, real_array, row_indices
from cvxbmal.core.errors import InputError, announce
from cvxbmal.core.feasible.limits import Constraints
from cvxbmal.core.monitor import Report
from cvxbmal.core.results import frozen
from cvxbmal.progress import running
from cvxbmal.study.estimation.fit import Fit
from cvxbmal.study.estimation.inference import infer
from cvxbmal.study.fitting.targets import Target
from cvxbmal.study.sample.batch_files import with_batch_file
from cvxbmal.study.sample.given import in_order, labels_of
from cvxbmal.study.sample.runs import matrix_of_runs
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.sample.settings import Settings
from cvxbmal.study.sample.sources import is_path, table_from
from cvxbmal.study.sample.stored import about_changes, agreed, stored_in
from cvxbmal.study.selection.batch import Batch, draw_of, table_behind
from cvxbmal.study.selection.choosing import choose
from cvxbmal.study.selection.costs import costs_of
from cvxbmal.study.selection.planning import plan_for
from cvxbmal.study.selection.request import Request
from cvxbmal.tables.batches.layout import GIVEN
from cvxbmal.tables.batches.returned import BatchFile
from cvxbmal.tables.table import Table


class Study:
    """A table of which some rows are labelled. It never changes: `label` returns a new one.

    Whatever it assumes, leaves out or finds is raised as a `StudyWarning`, and kept in `notes`.

    Args:
        table: A pandas, Polars, Arrow or Dask frame, an array, or the path of a file that `read_table` reads.
        formula: Such as "gout ~ age + C(site)". A blank or absent response is unlabelled. With no formula,
            or a lone dot on the right, the model is an intercept and every column fit to be a predictor.
        family: linear, logistic, probit, cloglog, poisson, gamma, ordinal or multinomial. Or mean, for a rate
            or an average in each group that the right of the formula names.
        link: For an ordinal model: logit (the default), probit, cloglog, loglog or cauchit.
        levels: The categories of the response, in order.
        exclude: Columns to leave out of the model.
        assist: Columns, known for every row, that help to predict the response. They sharpen robust batches and
            fits to random rows, and do not change what is estimated.
        ridge: Prior information of this size on each coefficient but the intercept, for choosing and fitting alike.
            It allows more terms than rows.
        about: What standard errors, intervals and margins are for: the "population" behind the table, or the value
            that the "table" itself would give if every row were labelled.
        costly: Predictors that are found by labelling. Each is absent from the table, or blank where unknown.
        cluster: The column whose equal values mark rows that are not independent.
        probabilities: How the labels in the table were drawn: the column with each one's chance, or "equal".
    """

    def __init__(
        self,
        table: Any,
        formula: str | None = None,
        family: str = "linear",
        *,
        link: str | None = None,
        levels: Sequence[object] | None = None,
        exclude: str | Sequence[str] = (),
        assist: str | Sequence[str] | None = None,
        ridge: float | None = None,
        about: str = "population",
        costly: str | Sequence[str] | None = None,
        cluster: str | None = None,
        probabilities: str | None = None,
        progress: bool | Report = False,
    ) -> None:
        settings = Settings.of(
            formula,
            family,
            link=link,
            levels=levels,
            exclude=exclude,
            assist=assist,
            ridge=ridge,
            about=about,
            costly=costly,
            cluster=cluster,
            probabilities=probabilities,
        )
        with running(None, progress) as monitor:
            self._sample = Sample.of(table_from(table, monitor), settings, monitor)
        announce(self.notes)

    @classmethod
    def resume(cls, table: Any, paths: Any, *, progress: bool | Report = False) -> "Study":
        """Return the study that these batch files were chosen for, with their labels. If it was robust, it stays so."""
        files = [BatchFile.of(Path(path)) for path in ([paths] if is_path(paths) else paths)]
        if not (stored := stored_in(files)):
            raise InputError(
                "No batch file here holds its study's settings: make the Study yourself, and label it with each."
            )
        study, settings = cls.__new__(cls), agreed(stored)
        with running(None, progress) as monitor:
            sample = Sample.of(table_from(table, monitor, keep_case=settings.keep_case), settings, monitor)
        for file in files:
            sample = with_batch_file(sample, file)
        study._sample = sample  # noqa: SLF001
        announce(study.notes)
        return study

    @property
    def notes(self) -> tuple[str, ...]:
        return self._sample.notes

    @property
    def labelled(self) -> Ints:
        """The sorted positions of the rows that have a response."""
        return frozen(np.unique(self._sample.labelled.rows))

    def pilot(self, n: int | None = None, seed: int = 0, *, constraints: Constraints = ()) -> Batch:
        """Draw n unlabelled rows at random, with chances that are as near to equal as any `constraints` allow."""
        request = Request(n, "pilot", constraints=constraints, seed=seed)
        with running() as monitor:
            batch = choose(self._sample, plan_for(self._sample, request, monitor), request).batch
        announce(batch.notes)
        return batch

    def select(
        self,
        n: int | None = None,
        criterion: str | float = "D",
        *,
        robust: bool | None = None,
        margin: float | Mapping[str, float] | None = None,
        cost: str | ArrayLike | None = None,
        sd: float | None = None,
        target: Target = None,
        coefficients: ArrayLike | Mapping[str, float] | pd.DataFrame | None = None,
        uncertain: bool = False,
        constraints: Constraints = (),
        standardize: bool | None = None,
        repeats: ArrayLike = 1,
        existing: Any = None,
        exact: bool = False,
        time_limit: float | None = None,
        seed: int = 0,
        progress: bool | Report = False,
    ) -> Batch:
        """Choose n more rows, so that they and the labelled ones together estimate the model best.

        If the model needs coefficients, and none are given or labelled, the batch is a random pilot.

        Args:
            n: Leave it out for the best batch of any size within a budget, or to give a margin.
            criterion: "D", "A", "E", "I", "G", or Kiefer's p.
            robust: Draw at random with optimised probabilities, which is safe when the model is only roughly right.
                It is the default only in a robust study that was resumed.
            margin: Choose the cheapest batch after which each 95% interval is forecast to reach no further than this
                from its estimate. It is one number for every target term, or a mapping from terms to theirs.
            cost: The column that "cheapest" sums, or a cost for each row. By default every label costs 1.
            sd: A guess at the residual standard deviation, for a margin before any labels.
            target: The names of terms, or a smooth function of the Series of coefficients.
            coefficients: A guess to design at, by name or in order, in place of a fit to the labelled rows. A frame
                holds one guess in each row, and the batch is for all of them at once.
            uncertain: The same, with guesses drawn from the uncertainty of the fit so far.
            constraints: Limits on the new rows, with an entry for each row of the table.
            standardize: Whether named terms are judged, and any ridge applied, as if they were scaled to variance 1.
                They are, unless the study was resumed from files that say otherwise.
            repeats: The most times that a row may be used, in all rounds: a number, one for each row, or `math.inf`.
            existing: Runs already made, as a table of the predictors' values or the path of one.
            exact: Search until the batch is proved best, or until `time_limit` seconds have passed.
        """
        sample = self._sample
        runs, notes = (None, []) if existing is None else matrix_of_runs(existing, sample)
        request = Request(
            n,
            "robust" if (sample.settings.robust if robust is None else robust) else "optimal",
            criterion,
            target=target,
            standardize=self._standardize(standardize),
            coefficients=coefficients,
            uncertain=uncertain,
            constraints=constraints,
            margin=margin,
            cost=costs_of(cost, sample),
            sd=sd,
            repeats=repeats,
            existing=runs,
            exact=exact,
            seed=seed,
        )
        with running(time_limit, progress) as monitor:
            choice = choose(sample, plan_for(sample, request, monitor), request)
        announce(notes := [*notes, *choice.batch.notes])
        return replace(choice.batch, notes=(*notes, *choice.about_size))

    def label(
        self, batch: "Batch | ArrayLike | os.PathLike[str]", responses: Any = None, *, probabilities: Any = None
    ) -> "Study":
        """Return the study with these responses, one for each of `batch.indices` in order. A blank is unlabelled.

        A Series is matched by its index, or refused. With costly predictors, give a frame that has a column for
        each thing that is labelled. Or give just the path of a batch file that has been filled in.

        In place of a batch, plain positions may be given. They count as a random round only with `probabilities`: the
        chance that each had, the column that holds those, or "equal".
        """
        sample, labelled = self._sample, copy.copy(self)
        if is_path(batch) != (responses is None):
            raise InputError("label takes a batch and its responses, or else only the path of a filled batch file.")
        if probabilities is not None and (is_path(batch) or isinstance(batch, Batch)):
            raise InputError("A batch records its own chances: give probabilities only with plain positions.")
        if isinstance(batch, str | os.PathLike):
            file = BatchFile.of(Path(batch))
            stored = [replace(each, standardize=sample.settings.standardize) for each in stored_in([file])]
            labelled._sample = with_batch_file(sample.noting(*about_changes(stored, sample.settings)), file)  # noqa: SLF001
            announce(labelled.notes[len(self.notes) :])
            return labelled
        if isinstance(batch, Batch):
            _require_same_table(batch, sample)
            rows, draw, chances = batch.indices, draw_of(batch), batch.probabilities
        else:
            row_indices(batch, "batch", len(sample.matrix.pool))
            rows, draw, chances = real_array(batch, "batch").astype(np.intp), GIVEN, None
        if probabilities is not None:
            if np.ndim(probabilities):
                probabilities = in_order(probabilities, rows, sample, "probabilities")
            sample, draw, chances = sample.drawn_elsewhere(rows, probabilities)
        labelled._sample = sample.with_labels(draw, rows, chances, labels_of(responses, rows, sample))  # noqa: SLF001
        announce(labelled.notes[len(self.notes) :])
        return labelled

    def fit(self, *, penalize: bool = False, standardize: bool | None = None) -> Fit:
        """Fit the labelled rows by maximum likelihood, weighted if their chances were unequal or a batch was robust.

        `penalize` adds a weak prior, which gives finite estimates where the predictors separate the responses.
        `standardize` is whether any ridge is on the standardised terms, as in `select`.
        """
        with running() as monitor:
            found = infer(self._sample, monitor, penalize, self._standardize(standardize))
        announce(found.warnings)
        return found.fit

    def _standardize(self, given: bool | None) -> bool:
        return self._sample.settings.standardize if given is None else given

    def __repr__(self) -> str:
        matrix = self._sample.matrix
        return (
            f"Study(family={self._sample.response.name!r}, rows={matrix.n_usable}, "
            f"terms={len(matrix.names)}, labelled={len(self.labelled)})"
        )


def _require_same_table(batch: Batch, sample: Sample) -> None:
    ours, theirs = sample.table, table_behind(batch)
    if ours is theirs or not len(batch) or ours is None or not isinstance(theirs, Table):
        return
    if batch.indices[-1] >= len(ours):
        raise InputError(f"The batch has row {batch.indices[-1]}, which this table lacks: it is from another table.")
    shared = [
        name for name in sample.matrix.predictors if name in theirs.columns and name not in sample.settings.costly
    ]
    here, there = (table.take(batch.indices, shared).astype(object) for table in (ours, theirs))
    differs = ((here != there) & (here.notna() | there.notna())).any(axis=1) if shared else np.ones(1, dtype=bool)
    if differs.any():
        raise InputError(
            f"Row {batch.indices[np.argmax(differs)]} of the batch differs from that row of this table: "
            "use the table that the batch was chosen from, in its original order."
        )
