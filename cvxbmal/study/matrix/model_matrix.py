"""The model matrix of a table, with transforms and category levels fixed on all its rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd
import scipy.linalg

from cvxbmal.core.arrays import Floats, Ints, skipping, union
from cvxbmal.core.errors import InputError, counted, listing, suggest
from cvxbmal.core.linalg.information import guide_for, triangular_root
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.pool import MOST_PARAMETERS, Pool
from cvxbmal.core.pools.scans import Rows, pool_root
from cvxbmal.core.wide import MOST_DIMENSIONS
from cvxbmal.study.matrix import streaming
from cvxbmal.study.matrix.collinearity import ROUNDING_ROWS, independent_terms
from cvxbmal.study.matrix.columns import lone_levels, rounded_codes
from cvxbmal.study.matrix.encoding import Encoding, FactorValues, is_bare, only_bare
from cvxbmal.study.matrix.formula import Formula, about_logicals, check_columns, columns_in, factors_in, usable_terms
from cvxbmal.study.matrix.learning import Learner, require_small
from cvxbmal.study.matrix.moments import Preconditioner
from cvxbmal.study.matrix.terms import Term, name_of
from cvxbmal.tables.memory import share_of_memory
from cvxbmal.tables.table import Table, stacked

# More rows than this are scanned where they lie faster than they could be copied into one matrix.
LONG = 500_000
_MOST_MATRIX_BYTES = 1.6e9
_WHITENING_RIDGE = 1e-3
# Under a ridge, a term that varies by less than this share of its size is constant.
_CONSTANT = 1e-12


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A matrix with a row for each row of the table. Its columns are independent, unless there is a ridge.

    Any offset is one more column at the end of each row. It has no name, and no part in the square matrices here.

    Attributes:
        missing: The sorted positions of the rows that lack a predictor. Their rows of the matrix are zero.
        root: Upper triangular R, with RᵀR the mean of x xᵀ over the other rows.
        predictors: The table's columns that it was made from.
        ridge: The prior information on each coefficient but the intercept.
    """

    pool: Pool
    missing: Ints
    root: Floats
    encoding: Encoding
    predictors: list[str]
    ridge: float = 0.0

    @cached_property
    def names(self) -> list[str]:
        return self.encoding.names[: len(self.root)]

    @property
    def width(self) -> int:
        return len(self.encoding.names)

    @property
    def n_usable(self) -> int:
        return len(self.pool) - len(self.missing)

    @property
    def has_intercept(self) -> bool:
        return () in self.encoding.terms

    def take(self, rows: Ints) -> Floats:
        return self.pool.take(rows)[:, 0]

    def random_rows(self, most: int, left_out: Ints | None = None) -> Ints:
        """Return the sorted positions of up to so many usable rows, which are the same each time."""
        left_out = self.missing if left_out is None else union(self.missing, left_out)
        count = len(self.pool) - len(left_out)
        return skipping(np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False)), left_out)

    @cached_property
    def whitener(self) -> Floats:
        """T such that the columns of X·T are uncorrelated, with mean square 1. It keeps an intercept as it is."""
        root = self.root
        if self.ridge:  # the columns may be dependent, so they are only made less correlated
            root = triangular_root(root, _WHITENING_RIDGE * np.diag(self.spreads))
            root = root * np.sign(root.diagonal())[:, None]
        return scipy.linalg.solve_triangular(root, np.eye(len(root)))

    def whitened(self, X: Floats) -> Floats:
        k = len(self.root)
        return X @ self.whitener if X.shape[1] == k else np.hstack([X[:, :k] @ self.whitener, X[:, k:]])

    @cached_property
    def spreads(self) -> Floats:
        """The standard deviation of each term, or its root mean square if there is no intercept."""
        return np.linalg.norm(self.root[self.has_intercept :], axis=0)

    def ridge_roots(self, standardize: bool) -> Floats:
        """Return the root of the ridge's information on each coefficient, in the table's units."""
        return np.sqrt(self.ridge) * (self.spreads if standardize else np.arange(len(self.root)) >= self.has_intercept)

    @cached_property
    def standardiser(self) -> Floats:
        """S such that S β are the coefficients of the terms with mean 0 and variance 1.

        Without an intercept to take up their means, they are only scaled, to mean square 1.
        """
        S = np.diag(self.spreads)
        if self.has_intercept:
            S[0] = self.root[0]
        return S

    def columns_of(self, name: str, others: Sequence[str]) -> list[int]:
        """Return the columns that a name stands for: a column's name, or a whole term's."""
        choices = {column: [j] for j, column in enumerate(self.names)}
        choices |= {name_of(term): columns for term, columns in self.encoding.places().items()}
        loosely = {_unspaced(choice): columns for choice, columns in choices.items()}
        if (found := choices.get(name) or loosely.get(_unspaced(name))) is None:
            raise InputError(f"The model has no term {name!r}. {suggest(name, [*choices, *others])}")
        return found


def _unspaced(name: str) -> str:
    return name.replace("`", "").replace(" ", "").replace("^", "**")


def model_matrix_of(
    table: Table, formula: Formula, needs_intercept: bool, monitor: Monitor, ridge: float = 0.0
) -> tuple[ModelMatrix, list[str]]:
    """Return the matrix, and notes on what was left out of it."""
    coded = not all(map(is_bare, factors_in(formula.terms)))
    held = table.in_memory and (coded or len(table) <= LONG)
    columns, declared = _columns(table, formula.terms), columns_in([_declared(formula.terms)])
    frame = (
        table.read(columns) if held else table.take(np.arange(min(len(table), streaming.SAMPLE_ROWS)), columns)[columns]
    )
    seen = dict(frame.items()) if held else streaming.telling_cells(table, frame, declared, monitor)
    terms, notes = usable_terms(formula, table, seen)
    terms = [(), *filter(None, terms)] if needs_intercept else terms
    columns = _columns(table, terms)
    frame, seen = frame[columns], {name: seen[name] for name in columns}
    check_columns(seen, terms, table.first_row)

    frame = frame if held else streaming.representative_rows(table, frame, seen, declared)
    rows = _complete_rows(table, frame, held, monitor)
    encoding, whole = _learnt(Learner(table, terms, rows, held, monitor), seen, coded, ridge)
    encoding = encoding.as_groups() if formula.grouped else encoding
    found = _held(encoding, frame, monitor) if whole else _streamed(encoding, table, rows, monitor)
    usable = len(table) - len(found.missing)
    _require_rows(usable, len(encoding.names) - len(encoding.offset), ridge)
    notes += about_logicals(frame, terms) + rounded_codes(encoding.levels)
    if len(found.missing):
        notes.append(
            f"Skipped {counted(len(found.missing), 'row')} with a missing predictor ({_where(found.gaps, columns)})."
        )
    notes += lone_levels(seen)
    if single := encoding.empty_terms():
        notes.append(f"Dropped {listing([repr(name) for name in single])}, with only one category.")

    rows = stacked(list(found.typical)) if found.typical and encoding.columns else rows
    encoding, root, dropped = _identified(encoding, found.root / np.sqrt(usable), rows, ridge, formula.grouped)
    sample = found.sample
    sample = sample if encoding.kept is None else Rows(sample.indices, sample.factors[:, :, encoding.kept])
    if whole:
        pool = Pool(sample.factors)
    elif found.kept:
        pool = streaming.KeptPool(table, encoding, found.kept)
    else:
        pool = streaming.StreamedPool(table, replace(encoding, complete=frozenset(columns - found.gaps.keys())), sample)
    pool.traits = replace(pool.traits, root=None if encoding.offset else root * np.sqrt(usable), labels=table.labels)
    return ModelMatrix(pool, found.missing, root, encoding, columns, ridge), notes + dropped


def _identified(
    encoding: Encoding, root: Floats, rows: pd.DataFrame, ridge: float, grouped: bool
) -> tuple[Encoding, Floats, list[str]]:
    """Return the encoding without the columns that add nothing and with any offset last, its root, and notes.

    `root` is that of the mean products of all the columns, and `rows` are some complete ones.
    """
    terms = [j for j in range(root.shape[1]) if j not in encoding.offset]
    if not terms:
        raise InputError("The formula has an offset and nothing to estimate: add an intercept or a term.")
    if encoding.offset:
        encoding, root = replace(encoding, kept=terms), triangular_root(root[:, terms])
    if ridge or grouped:
        kept, dropped = _varying(encoding, root, "constant" if ridge else "no row is in that group")
    else:
        kept, dropped = independent_terms(encoding, root, rows)
    if not kept:
        raise InputError("Every term of the model is zero on this table: change the formula.")
    if len(kept) < len(encoding.all_names):
        encoding = replace(encoding, kept=[terms[j] for j in kept] + encoding.offset)
        root = triangular_root(root[:, kept])
    root = np.pad(root, ((0, len(kept) - len(root)), (0, 0)))
    return encoding, root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None], dropped


def _columns(table: Table, terms: Sequence[Term]) -> list[str]:
    """Return those that the terms use, in the table's order."""
    used = set(columns_in(terms))
    return [name for name in table.columns if name in used]


def _declared(terms: Sequence[Term]) -> Term:
    """Return the factors that are C(...) of a column."""
    return tuple(factor for factor in factors_in(terms) if factor.code and is_bare(factor))


def _complete_rows(table: Table, frame: pd.DataFrame, held: bool, monitor: Monitor) -> pd.DataFrame:
    gaps = frame.isna().sum()
    rows = frame.dropna() if gaps.any() else frame
    rows = rows if held or len(rows) else streaming.first_complete(table, list(frame.columns), monitor)
    if not len(rows):
        raise InputError(
            f"Every row lacks a predictor ({_where(gaps, list(frame))}): leave the emptiest columns out. "
            + if_costly(gaps.idxmax())
        )
    return rows


def _learnt(learner: Learner, seen: Mapping[str, pd.Series], coded: bool, ridge: float) -> tuple[Encoding, bool]:
    """Return the encoding, and whether its matrix is to be held in memory."""
    table, rows, states = learner.table, learner.rows, learner.states()
    if not learner.whole:
        learner.require_row_by_row(states)
    levels = learner.levels(states, seen)
    size = require_small(learner.terms, levels, MOST_DIMENSIONS if ridge else MOST_PARAMETERS)
    n_offsets = sum(factor.is_offset for factor in factors_in(learner.terms))
    _require_rows(len(rows) if learner.whole else len(table), size - n_offsets, ridge)
    fits = 8 * size * len(table) <= min(_MOST_MATRIX_BYTES, share_of_memory())
    if learner.whole and coded and not fits:
        replace(learner, rows=rows.head(streaming.SAMPLE_ROWS)).require_row_by_row(states)
    encoding = Encoding.of(learner.terms, states, levels, rows if coded else rows.head(), table.first_row)
    return encoding, learner.whole and fits


def _require_rows(usable: int, size: int, ridge: float) -> None:
    if usable < size and not ridge:
        raise InputError(
            f"The table's {counted(usable, 'usable row')} cannot identify {size} parameters: use a smaller model, "
            "or a ridge (--ridge 1, or ridge=1)."
        )


def _varying(encoding: Encoding, root: Floats, reason: str) -> tuple[list[int], list[str]]:
    """Return the intercept and the terms that can be standardised."""
    intercept = () in encoding.terms
    kept = np.linalg.norm(root[intercept:], axis=0) > _CONSTANT * np.linalg.norm(root, axis=0)
    kept[0] |= intercept
    constant = listing([repr(name) for name in np.array(encoding.names)[~kept].tolist()])
    return np.flatnonzero(kept).tolist(), [f"Dropped {constant}: {reason}."] if constant else []


@dataclass(frozen=True)
class _Summary:
    """What a pass over the matrix finds.

    Attributes:
        sample: Rows to keep in memory.
        missing: The positions of the incomplete rows.
        root: The QR factor.
        gaps: How many cells each column lacks.
        kept: The factors of every block, if there is room for them.
        typical: Some complete rows from all over the table, unless it is held.
    """

    sample: Rows
    missing: Ints
    root: Floats
    gaps: Counter[str]
    kept: Sequence[FactorValues] = ()
    typical: Sequence[pd.DataFrame] = ()

    @staticmethod
    def joined(parts: list["_Summary"]) -> "_Summary":
        return _Summary(
            Rows.join(*(part.sample for part in parts)),
            np.concatenate([part.missing for part in parts]),
            triangular_root(*(part.root for part in parts)),
            sum((part.gaps for part in parts), Counter()),
            [block for part in parts for block in part.kept],
            [frame for part in parts for frame in part.typical],
        )


def _held(encoding: Encoding, frame: pd.DataFrame, monitor: Monitor) -> _Summary:
    found = encoding.evaluated(rows := range(len(frame)), frame)
    X = encoding.checked(rows, encoding.filled(found))
    root = pool_root(Pool(X), monitor, guide=guide_for(X[:: 1 + len(X) // 4096]))
    return _Summary(Rows(np.arange(0), X[:, None]), np.flatnonzero(found.lacking), root, Counter(found.gaps))


def _streamed(encoding: Encoding, table: Table, rows: pd.DataFrame, monitor: Monitor) -> _Summary:
    n_rows, rows = len(table), rows.iloc[:: 1 + len(rows) // (2 * streaming.SAMPLE_ROWS)]
    trial = encoding.evaluated(rows.index, rows)
    preconditioner = Preconditioner.of(encoding.checked(rows.index, encoding.filled(trial)))
    keep = table.has_room_for(trial.nbytes / len(rows))

    def visit(positions: range, block: pd.DataFrame) -> _Summary:
        found, parts = encoding.evaluated(positions, block), streaming.parts_of(positions, encoding)
        if (root := preconditioner.root(encoding.filled(found, at) for at in parts)) is None:
            checked = (encoding.checked(positions[at], encoding.filled(found, at)) for at in parts)
            root = reduce(triangular_root, checked, np.zeros((0, len(encoding.names))))
        chosen = np.arange(0) if keep else streaming.sampled(positions, n_rows, streaming.SAMPLE_ROWS)
        sample = Rows(positions.start + chosen, np.ascontiguousarray(encoding.filled(found, chosen))[:, None])
        few = streaming.sampled(positions, n_rows, ROUNDING_ROWS)
        typical = [block.take(few).set_axis(positions.start + few)] if len(few := few[~found.lacking[few]]) else []
        missing = positions.start + np.flatnonzero(found.lacking)
        return _Summary(sample, missing, root, Counter(found.gaps), [found] if keep else [], typical)

    labels = only_bare(encoding.terms)
    return table.reduce(visit, _Summary.joined, encoding.columns, "Reading the table", monitor, labels)


def if_costly(name: str) -> str:
    return f"If {name!r} is what you will label, pass --costly {name} (costly={name!r})."


def _where(gaps: Mapping[str, int], columns: Sequence[str]) -> str:
    worst = sorted(columns, key=lambda name: -gaps[name])
    return listing([f"{gaps[name]:,} in {name!r}" for name in worst if gaps[name]], most=3)
