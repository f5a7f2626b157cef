"""Reading `--quota` and `--budget`."""

import re
from collections.abc import Sequence

import pandas as pd

from cvxbmal.constraints import budget_on, quota_on
from cvxbmal.core.arrays import Ints
from cvxbmal.core.errors import InputError
from cvxbmal.core.feasible.named import NamedConstraint
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.costs import column_of_costs
from cvxbmal.tables.table import Table


def constraints_of(
    sample: Sample, quotas: Sequence[str], budgets: Sequence[str], unavailable: Ints
) -> list[NamedConstraint]:
    table, found = sample.table, list[NamedConstraint]()
    assert table is not None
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
        name = parts[1].strip()
        cost = column_of_costs(sample, name)
        cost[unavailable] = 0.0  # rows that cannot be chosen need no cost
        found.append(budget_on(cost, float(parts[2]), name, table.first_row))
    return found


def _column(table: Table, name: str) -> pd.Series:
    table.require_columns([name.strip()])
    return table.read([name.strip()]).iloc[:, 0]
