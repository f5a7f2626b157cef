"""The model matrix of a table, with transforms and category levels fixed on all its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg
from formulaic import SimpleFormula

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError, counted, listing, suggest
from cvxbmal.core.information import BLOCK_ENTRIES, block_root, guide_for, triangular_root
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pool import Pool
from cvxbmal.core.rank import independent_in_order
from cvxbmal.core.scans import Rows, pool_root
from cvxbmal.study import streaming
from cvxbmal.study.columns import is_numeric, lone_levels
from cvxbmal.study.encoding import Encoding, UnknownNameError
from cvxbmal.study.formula import (
    Parsed,
    check_columns,
    coded_factors,
    columns_in,
    settled_formula,
    variables_in,
    with_intercept,
)
from cvxbmal.tables.table import Table

_MOST_ENTRIES_IN_MEMORY = 2e8


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix with independent columns, and a row for each row of the table.

    Attributes:
        missing: The sorted positions of the rows that lack a predictor. Their rows of the matrix are zero.
        root: Upper triangular R, with RᵀR the mean of x xᵀ over the other rows.
        terms: For each term of the formula, its columns.
        predictors: The table's columns that it was made from.
    """

    pool: Pool
    missing: Ints
    root: Floats
    names: list[str]
    terms: dict[str, list[int]]
    predictors: list[str]

    @property
    def n_usable(self) -> int:
        return len(self.pool) - len(self.missing)

    @property
    def has_intercept(self) -> bool:
        return self.names[0] == "Intercept"

    def take(self, rows: Ints) -> Floats:
        return self.pool.take(rows)[:, 0]

    @cached_property
    def whitener(self) -> Floats:
        """T such that the columns of X·T are uncorrelated, with mean square 1. It keeps an intercept as it is."""
        return scipy.linalg.solve_triangular(self.root, np.eye(len(self.root)))

    @cached_property
    def standardiser(self) -> Floats:
        """S such that S β are the coefficients of the terms with mean 0 and variance 1.

        Without an intercept to take up their means, they are only scaled, to mean square 1.
        """
        S = np.diag(np.linalg.norm(self.root[self.has_intercept :], axis=0))
        if self.has_intercept:
            S[0] = self.root[0]
        return S

    def columns_of(self, name: str, others: Sequence[str]) -> list[int]:
        """Return the columns that a name stands for: a column's name, or a whole term's."""
        choices = {column: [j] for j, column in enumerate(self.names)} | self.terms
        if (found := choices.get(name) or choices.get(name.replace("`", ""))) is None:
            raise InputError(f"The model has no term {name!r}. {suggest(name, [*choices, *others])}")
        return found


def build_design(table: Table, parsed: Parsed, needs_intercept: bool, notes: list[str], monitor: Monitor) -> Design:
    coded = {name for factor in coded_factors(parsed.terms) for name in variables_in(factor, table.columns)}
    columns = parsed.predictors
    held = table.in_memory and (bool(coded) or not _plain_and_long(table, columns))
    frame = table.frame[columns] if held else streaming.stand_in(table, columns, coded, monitor)
    formula = settled_formula(parsed, frame, notes)
    columns = columns_in(formula, columns)
    formula, frame = with_intercept(formula) if needs_intercept else formula, frame[columns]
    size = check_columns(frame, formula, table.first_row)
    whole = held and size * len(table) <= _MOST_ENTRIES_IN_MEMORY
    if held and not whole:
        frame = streaming.stand_in(table, columns, coded, monitor)
    try:
        pool, encoding, missing, root, gaps = (_held if whole else _streamed)(table, formula, frame, monitor)
    except UnknownNameError as error:
        name = error.args[0]
        hint = "Write C(...)." if name == "factor" else f"Write np.{name}(...)." if hasattr(np, name) else ""
        called = any(f"{name}(" in factor.expr for factor in coded_factors(formula))
        raise InputError(f"{error} {hint if called else suggest(name, table.columns)}".strip()) from None

    usable, names = len(table) - len(missing), encoding.names
    if len(missing):
        notes.append(f"Skipped {counted(len(missing), 'row')} with a missing predictor ({_where(gaps)}).")
    if usable < len(names):
        raise InputError(
            f"The table's {counted(usable, 'usable row')} cannot identify {len(names)} parameters: use a smaller model."
        )
    notes += lone_levels(frame) if whole else []
    if single := [repr(str(term)) for term, at in encoding.spec.term_indices.items() if not at]:
        notes.append(f"Dropped {listing(single)}, with only one category.")
    kept = independent_in_order(root)
    if not kept:
        raise InputError("Every term of the model is zero on this table: change the formula.")
    if len(kept) < len(names):
        aliased = [repr(name) for j, name in enumerate(names) if j not in kept]
        notes.append(f"Dropped {listing(aliased)}: constant, or collinear with earlier terms.")
        encoding, root = encoding.keeping(kept), triangular_root(root[:, kept])
        pool = Rows(pool.indices, pool.factors[:, :, kept])
    matrix = Pool(pool.factors) if whole else streaming.TablePool(table, columns, encoding, pool)
    matrix._root = root * np.sign(root.diagonal())[:, None]
    return Design(matrix, missing, matrix._root / np.sqrt(usable), encoding.names, encoding.terms, columns)


def _plain_and_long(table: Table, columns: list[str]) -> bool:
    """Many rows of numbers are scanned where they lie faster than they could be copied into one matrix."""
    return len(table) > 500_000 and all(is_numeric(column) for _, column in table.take(np.arange(1), columns).items())


_Built = tuple[Rows, Encoding, Ints, Floats, pd.Series]
"""The rows to keep in memory, the encoding, the incomplete rows, the QR factor, and each column's gaps."""


def _held(table: Table, formula: SimpleFormula, frame: pd.DataFrame, monitor: Monitor) -> _Built:
    gaps = frame.isna().sum()
    encoding = Encoding.of(formula, _complete(frame.dropna() if gaps.any() else frame, gaps), table.first_row)
    X, lacking = encoding.matrix(range(len(frame)), frame)
    pool = Pool(X)
    root = pool_root(pool, monitor, guide=guide_for(X[:: 1 + len(X) // 4096]))
    return Rows(np.arange(0), X[:, None]), encoding, np.flatnonzero(lacking), root, gaps


def _streamed(table: Table, formula: SimpleFormula, frame: pd.DataFrame, monitor: Monitor) -> _Built:
    """One pass finds the incomplete rows, the QR factor, and a sample to keep."""
    columns, n_rows = list(frame.columns), len(table)
    # Gaps are filled from neighbours, so that the only row to show a level is not lost with them.
    frame = _complete(frame.ffill().bfill().dropna(), frame.isna().sum())
    encoding = Encoding.of(formula, frame, table.first_row)
    if coded_factors(formula):
        streaming.require_row_by_row(encoding, frame)
        streaming.fix_scaling(encoding, table, columns, frame)
    size = max(256, BLOCK_ENTRIES // 2 // len(encoding.names) // 256 * 256)
    guide = guide_for(encoding.matrix(frame.index, frame)[0]) if not coded_factors(formula) else None
    Part = tuple[int, Rows, Ints, Floats, Floats]

    def combine(parts: list[Part]) -> Part:
        stops, samples, missing, roots, gaps = zip(*parts, strict=True)
        return stops[-1], Rows.join(*samples), np.concatenate(missing), triangular_root(*roots), np.sum(gaps, axis=0)

    def visit(rows: range, block: pd.DataFrame) -> Part:
        parts = []
        for part, X, missing in streaming.matrices(encoding, size, rows, block):
            chosen = streaming.sampled(part, n_rows)
            gaps = block.iloc[missing - rows.start].isna().sum().to_numpy() if len(missing) else np.zeros(len(columns))
            parts.append((part.stop, Rows(part.start + chosen, X[chosen, None]), missing, block_root(X, guide), gaps))
        return parts[0] if len(parts) == 1 else combine(parts)

    parts: list[Part] = []
    for part in table.scan(visit, columns, 1, combine):
        parts = [*parts, part] if len(parts) < 32 else [combine([*parts, part])]
        monitor.report("Reading the table", part[0] / n_rows)
    _, sample, missing, root, gaps = combine(parts)
    return sample, encoding, missing, root, pd.Series(gaps, columns).astype(int)


def _complete(frame: pd.DataFrame, gaps: pd.Series) -> pd.DataFrame:
    if not len(frame):
        raise InputError(f"Every row lacks a predictor ({_where(gaps)}): leave the emptiest columns out.")
    return frame


def _where(gaps: pd.Series) -> str:
    worst = gaps.sort_values(ascending=False, kind="stable")
    return listing([f"{count:,} in {name!r}" for name, count in worst.items() if count], most=3)
