"""Reading `--quota` and `--budget`."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cvxbmal.constraints import budget_on, quota_on
from cvxbmal.core.arrays import Ints
from cvxbmal.core.errors import InputError
from cvxbmal.core.feasible.named import NamedConstraint
from cvxbmal.study.matrix.columns import words
from cvxbmal.tables.dtypes import is_numeric
from cvxbmal.tables.table import Table


def constraints_of(
    table: Table, quotas: Sequence[str], budgets: Sequence[str], unavailable: Ints
) -> list[NamedConstraint]:
    found: list[NamedConstraint] = []
    for text in quotas:
        parts = re.fullmatch(r"(.+)=\s*(\d*)\s*:\s*(\d*)\s*", text)
        if parts is None or not (parts[2] or parts[3]):
            raise InputError(f"--quota takes COL=MIN:MAX in whole rows, such as site=30: or site=30:80, not {text!r}.")
        least, most = (int(side) if side else None for side in parts.groups()[1:])
        found.append(quota_on(_column(table, parts[1]), least, most, parts[1].strip(), table.first_row))
    for text in budgets:
        parts = re.fullmatch(r"(.+)=\s*(\d*\.?\d+(?:[eE]\+?\d+)?)\s*", text)
        if parts is None:
            raise InputError(f"--budget takes COL=TOTAL with a plain number, such as cost=5000, not {text!r}.")
        name, column = parts[1].strip(), _column(table, parts[1])
        if not is_numeric(column):
            row = [*words(column), column.notna().argmax()][0]
            raise InputError(f"The {name} of row {row + table.first_row} is {column.iloc[row]!r}: make it a number.")
        cost = column.to_numpy(dtype=np.float64, copy=True)
        cost[unavailable] = 0.0  # rows that cannot be chosen need no cost
        found.append(budget_on(cost, float(parts[2]), name, table.first_row))
    return found


def _column(table: Table, name: str) -> pd.Series:
    table.require_columns([name.strip()])
    return table.read([name.strip()]).iloc[:, 0]
