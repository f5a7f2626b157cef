"""Predictors that are found by labelling, as in a two-phase study.

A row is labelled once it has them all, and a response. Any other row borrows their values from a labelled one. Those
stand-ins only fix the levels and the scaling of the model matrix, and have no part in an estimate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints, union
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.mapped import MappedPool
from cvxbmal.core.pools.scans import uniform_by_row
from cvxbmal.study.matrix.columns import stray_word
from cvxbmal.study.matrix.formula import Formula, columns_in, factors_in
from cvxbmal.study.matrix.model_matrix import ModelMatrix, model_matrix_of
from cvxbmal.study.sample.assistant import Assistant
from cvxbmal.study.sample.columns import filled_cells, responses_in
from cvxbmal.study.sample.responses import Response, Values, answer_of, value_of
from cvxbmal.study.sample.settings import Settings
from cvxbmal.tables.batches.layout import RESPONSE
from cvxbmal.tables.dtypes import as_text
from cvxbmal.tables.frames import table_of
from cvxbmal.tables.reading.cells import folded, truth
from cvxbmal.tables.table import Table

_DONORS, _SALT = 1 << 14, 0xD0402


@dataclass(frozen=True, eq=False)
class Costly:
    """The costly predictors of a study, and what is known without them.

    Attributes:
        known: The model's other columns, for every row.
        responses: Every row's, with NaN where it is blank. It is None if the response is labelled too.
        cells: What has been labelled, by row: numbers, text, and NaN. A row may have only some of it.
        learnt: What was learnt from each set of labels so far, which later rounds need again.
        dtypes: The type of each column that came as true and false, as a pandas category, or as floats alone.
    """

    names: list[str]
    table: Table
    formula: Formula
    response: Response
    ridge: float
    known: pd.DataFrame
    responses: Values | None = None
    cells: pd.DataFrame = field(default_factory=pd.DataFrame)
    learnt: dict[bytes, Any] = field(default_factory=dict)
    dtypes: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(
        table: Table, formula: Formula, response: Response, settings: Settings
    ) -> tuple["Costly", Response, list[str]]:
        """Return them with what the table holds, how the response is to be read, and notes."""
        names, used = [name for name in settings.costly if name != response.column], columns_in(formula.terms)
        for name in (name for name in names if name not in used):
            raise InputError(f"{name!r} is costly, but is not in the model: add it to the formula, or leave it out.")
        known = table.read([name for name in table.columns if name in used and name not in names])
        formula, notes = replace(formula, implicit=formula.implicit - set(names)), list[str]()
        given = {name: filled_cells(table, name) for name in names if name in table.columns}
        responses = np.full(len(table), np.nan)
        if response.column in table.columns:
            rows, cells, response, notes = responses_in(table, response, np.arange(0))
            places, values = response.read(cells, rows)
            responses = responses.astype(values.dtype)
            responses[rows[places]] = values
        filled = np.bincount(np.concatenate([np.arange(0), *(each.index for each in given.values())]), None, len(table))
        has_one = pd.notna(responses)
        is_known = (
            response.column not in settings.costly
            and has_one[(filled < len(names)) | (filled == len(names)).all()].mean() > 0.5
        )
        found = Costly(names, table, formula, response, settings.ridge, known, responses if is_known else None)
        found = replace(found, cells=pd.DataFrame(index=np.arange(0), columns=found.wanted, dtype=object))
        for name, cells in given.items():
            found = found.with_cells(cells.index.to_numpy(dtype=np.intp), {name: cells})
        if not is_known:
            return found.merged(found.wanted[-1], np.flatnonzero(has_one), responses[has_one]), response, notes
        if lacking := len(table) - int(has_one.sum()):
            notes.append(
                f"Skipped {counted(lacking, 'row')} with no response. To label the response too, name it as costly."
            )
        return found, response, notes

    @cached_property
    def clues(self) -> Assistant | None:
        """The known predictors, as they help to predict the costly ones."""
        return Assistant(table_of(self.known), list(self.known)) if len(self.known.columns) else None

    @property
    def listed(self) -> str:
        return listing([repr(name) for name in self.names])

    @property
    def wanted(self) -> list[str]:
        """All that is labelled."""
        return self.names if self.responses is not None else [*self.names, self.response.column or RESPONSE]

    def with_cells(self, rows: Ints, labels: Mapping[str, Any]) -> "Costly":
        """Add labels as people write them."""
        found = self
        for name, cells in labels.items():
            if name not in self.names:
                places, values = self.response.read(cells, rows)
                found = found.merged(name, rows[places], values)
                continue
            dtype, whole = getattr(cells, "dtype", None), name not in self.table.columns and not np.any(pd.isna(cells))
            if str(dtype).startswith(("category", "bool", *["float"] * whole)):
                found = replace(found, dtypes={name: dtype} | found.dtypes)
            codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
            dash = any(str(cell).strip() == "+" for cell in distinct)
            values = np.array([*(_meaning(cell, dash) for cell in distinct), np.nan], dtype=object)[codes]
            found = found.merged(name, rows[pd.notna(values)], values[pd.notna(values)])
        return found

    def merged(self, name: str, rows: Ints, values: Values) -> "Costly":
        cells = self.cells.reindex(np.union1d(self.cells.index, rows))
        old, places = cells[name].to_numpy(dtype=object, copy=True), cells.index.get_indexer(rows)
        twice = np.flatnonzero(pd.notna(old[places]))
        for j in (j for j in twice if answer_of(old[places[j]]) != answer_of(values[j])):
            raise InputError(
                f"Row {rows[j] + self.table.first_row} has two values of {name!r}, {as_text(old[places[j]])!r} and "
                f"{as_text(values[j])!r}: correct one of them."
            )
        old[np.delete(places, twice)] = np.delete(values, twice)
        return replace(self, cells=cells.assign(**{name: pd.Series(old, cells.index, dtype=object)}))

    def _key(self, value: float | str) -> float | str:
        return value if self.response.keep_case or not isinstance(value, str) else folded(value)

    def complete(self, rows: Ints) -> tuple[Ints, Values]:
        """Return the places of those rows that have all their labels, and their responses."""
        cells = self.cells.reindex(rows)
        places = np.flatnonzero(cells.notna().all(axis=1))
        if self.responses is None:
            return places, cells.iloc[places, -1].infer_objects().to_numpy()
        places = places[pd.notna(self.responses[rows[places]])]
        return places, self.responses[rows[places]]

    def typed(self, rows: Ints) -> pd.DataFrame:
        """Return the costly predictors of labelled rows, as a table would hold them."""
        return pd.DataFrame({name: self._column(name, self.cells[name].loc[rows]) for name in self.names}, rows)

    def _column(self, name: str, cells: pd.Series) -> Any:
        """Each value is spelt as it first was, or as its category is."""
        dtype, (codes, distinct) = self.dtypes.get(name), pd.factorize(cells)
        declared = [*dtype.categories] if isinstance(dtype, pd.CategoricalDtype) else []
        spelt = {self._key(_meaning(each, True)): each for each in [*distinct[::-1], *declared[::-1]]}
        if not declared and {*map(answer_of, spelt)} <= {0.0, 1.0} and {0.0, 1.0} & {*spelt}:
            spelt = {key: answer_of(key) for key in spelt}  # one labeller wrote yes, and another 1
        values = pd.Series([spelt[self._key(each)] for each in distinct], dtype=object).infer_objects()
        if declared:
            return pd.Categorical(values, list(dict.fromkeys([*declared, *values])), getattr(dtype, "ordered", False))[
                codes
            ]
        if values.dtype.kind != "f":
            return values.map(as_text).to_numpy()[codes]
        if str(dtype).startswith("bool") and values.isin((0, 1)).all():
            return values.to_numpy(bool)[codes]
        is_whole = dtype is None and np.all((values % 1 == 0) & (values.abs() < 2**53))
        return values.to_numpy(np.int64 if is_whole else np.float64)[codes]

    def filled(self, rows: Ints, weights: Floats | None) -> Table:
        """Return the model's columns, with stand-ins from these labelled rows. With no weights there are none."""
        frame = self.known.copy(deep=False)
        if len(rows):
            donors = np.full(len(frame), -1)
            if weights is not None:
                deck = np.searchsorted(np.cumsum(weights), (np.arange(_DONORS) + 0.5) / _DONORS * weights.sum())
                donors = deck[(uniform_by_row(np.arange(len(frame)), _SALT) * _DONORS).astype(np.intp)]
            donors[rows] = np.arange(len(rows))
            for name, column in self.typed(rows).items():
                frame[name] = column.array.take(donors, allow_fill=weights is None)
        table = self.table
        found = table_of(frame if len(frame.columns) else pd.DataFrame({RESPONSE: np.zeros(len(frame))}))
        return replace(found, first_row=table.first_row, unfit=table.unfit, own=table.labels)

    def matrix(self, rows: Ints, weights: Floats, monitor: Monitor) -> tuple[ModelMatrix, list[str]]:
        """Return the model matrix and notes, given the labelled rows. With none, it lacks the costly terms."""
        formula, is_ordinal = self.formula, self.response.name == "ordinal"
        if not len(rows):
            terms = [tuple(f for f in term if set(f.columns).isdisjoint(self.names)) for term in formula.terms]
            terms = terms if formula.grouped else [term for term in formula.terms if term in terms]
            formula = replace(formula, terms=terms if formula.grouped else [(), *filter(None, terms)])
        try:
            matrix, notes = model_matrix_of(self.filled(rows, weights), formula, is_ordinal, monitor, self.ridge)
        except InputError:  # the fault is best shown in the row that was labelled, and not in its copies
            for name, cells in self.typed(rows).items():
                if (j := stray_word(cells)) is not None and str(cells.iloc[j]).startswith(tuple("<>≤≥")):
                    raise InputError(
                        f"In row {rows[j] + self.table.first_row}, {name!r} is {cells.iloc[j]!r}: give it a number, "
                        "such as the limit or half of it. To leave such values blank would bias the fit."
                    ) from None
            if len(rows) > len(formula.terms):
                model_matrix_of(self.filled(rows, None), formula, is_ordinal, monitor, ridge=1.0)
            raise
        lacking = self.known[[name for name in self.known if name not in formula.implicit]].isna().any(axis=1)
        lacking = lacking.to_numpy() | (self.responses is not None and pd.isna(self.responses))
        matrix = replace(matrix, missing=union(matrix.missing, np.flatnonzero(lacking)))
        if formula.grouped or self.unseen(matrix, rows):  # `fit` says more exactly what is lacking
            notes = [note for note in notes if not note.startswith("Dropped")]
        elif learnt := [f.name for f in factors_in(formula.terms) if f.calls and set(f.columns) & set(self.names)]:
            notes.append(f"The scaling or the knots of {listing(learnt)} come from the labels, and move with them.")
        return self._of_groups_seen(matrix, rows) if formula.grouped and len(rows) else matrix, notes

    def _of_groups_seen(self, matrix: ModelMatrix, rows: Ints) -> ModelMatrix:
        """Leave out the groups that only stand-ins are in, unless that would leave some row with no group at all."""
        encoding, seen = matrix.encoding, matrix.take(rows).any(axis=0)
        if seen.all():
            return matrix
        known = [f for f in factors_in(encoding.terms) if set(f.columns).isdisjoint(self.names)]
        frame = self.known.drop(index=matrix.missing)
        keys = pd.DataFrame({f.name: np.asarray(f.values(frame, encoding.states).values) for f in known}, frame.index)
        if known and len(keys.loc[rows].drop_duplicates()) < len(keys.drop_duplicates()):
            return matrix
        kept = np.array(encoding.kept or range(matrix.width))[seen].tolist()
        pool, root = MappedPool(matrix.pool, lambda X: X[:, seen]), matrix.root[np.ix_(seen, seen)]
        return replace(matrix, pool=pool, root=root, encoding=replace(encoding, kept=kept))

    def unseen(self, matrix: ModelMatrix, rows: Ints) -> list[str]:
        """Return a clause for each costly category that these rows lack, and for each term that is the same in all."""
        if not len(rows):
            return []
        frame, encoding, found = self.known.iloc[rows].join(self.typed(rows)), matrix.encoding, []
        for factor in (f for f in factors_in(encoding.terms) if set(f.columns) & set(self.names)):
            values, levels = factor.values(frame, encoding.states), encoding.levels.get(factor)
            seen = list(pd.unique(np.ravel(values))) if isinstance(values, np.ndarray) else []
            if levels is not None:
                seen = list(values.values.unique())
                found += [f"{factor.name} as {as_text(level)!r}" for level in levels if level not in seen]
            if len(seen) == 1 and (levels is None or len(levels) == 1) and not factor.is_offset:
                found.append(f"{factor.name} as anything but {as_text(seen[0])!r}")
        return found

    @cached_property
    def _coded(self) -> tuple[Floats, list[str]]:
        assert self.responses is not None
        rows, y = np.flatnonzero(pd.notna(self.responses)), np.zeros(len(self.responses))
        y[rows], levels = self.response.coded(self.responses[rows], rows)
        return y, levels

    @property
    def levels(self) -> list[str]:
        return self._coded[1]

    def coded(self, rows: Ints) -> tuple[Floats, list[str]]:
        """Return every row's response as the family takes it, and the names of the categories.

        A grade that these labelled rows lack has no threshold, so it is counted with the next that they have.
        """
        y, levels = self._coded
        if self.response.name != "ordinal" or len(seen := np.unique(y[rows])) == len(levels):
            return y, levels
        return np.minimum(np.searchsorted(seen, y), len(seen) - 1.0), [levels[int(code)] for code in seen]

    @cached_property
    def boosts(self) -> Floats | None:
        """A first guess at each row's importance, from its response alone: a rare or an extreme one counts most."""
        if self.responses is None:
            return None
        y, levels = self._coded
        if not (levels or np.isin(y, (0, 1)).all()):
            y = np.log(np.maximum(y, y[y > 0].min())) if self.response.name == "gamma" else y
            return 0.5 + np.abs(y - y.mean()) / (y.std() or 1.0)
        counts = np.bincount(codes := y.astype(np.intp))
        sizes = 1 / np.maximum(counts, counts.max() / 50)
        return (sizes * len(y) / (sizes @ counts))[codes]


def _meaning(cell: object, dash: bool) -> float | str:
    value = value_of(cell, dash)
    return float(flag) if isinstance(value, str) and (flag := truth(value)) is not None else value
