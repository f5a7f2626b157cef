"""`--quota` and `--budget`: reading them, and saying how each limit fared."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.constraints import budget_on, quota_on
from cvxbmal.core.arrays import Ints
from cvxbmal.core.errors import InputError
from cvxbmal.core.feasible.limits import Limits, NamedConstraint, amount
from cvxbmal.core.results import Selection
from cvxbmal.study.matrix.columns import words
from cvxbmal.tables.dtypes import is_numeric
from cvxbmal.tables.table import Table

_MOST_SHOWN = 30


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


def outcomes(limits: Limits, rows: Ints, selection: Selection | None) -> list[dict[str, Any]]:
    """A limit binds if the relaxed weights reach it, or for a random batch, if the rows do."""
    found, prices = [], None if selection is None else selection.relaxation.shadow_prices
    use = limits.use(rows)
    low, high = limits.active(use / limits.scale if selection is None else selection.relaxation._solution.use)
    for j, (name, used) in enumerate(zip(limits.names, use, strict=True)):
        lower, upper = (
            float(side[j] * limits.scale[j]) if np.isfinite(side[j]) else None for side in (limits.lower, limits.upper)
        )
        binds = low[j] or high[j] or (prices is not None and prices[j] * abs(used) > 1e-4)
        price = None if prices is None else float(prices[j]) * bool(binds and prices[j] * limits.scale[j] > 1e-12)
        found.append(
            {
                "name": name,
                "at_least": lower,
                "at_most": upper,
                "used": float(used),
                "binds": bool(binds),
                "shadow_price": price,
            }
        )
    return found


def lines(limits: Limits, found: list[dict[str, Any]]) -> list[tuple[str, str]]:
    shown = sorted(range(len(found)), key=lambda j: (limits.scale[j] == 1, not found[j]["binds"]))[:_MOST_SHOWN]
    texts = []
    for j in sorted(shown):
        limit, verdict = found[j], "binds" if found[j]["binds"] else "does not bind"
        if limit["shadow_price"]:
            step = 10.0 ** np.round(np.log10(limits.scale[j]))
            gain = np.format_float_positional(100 * step * limit["shadow_price"], 2, fractional=False, trim="-")
            verdict += f": loosening it by {amount(step)} would gain up to {gain}% in precision"
        texts.append(f"{limit['name']} is {amount(limit['used'])} ({limits.wording(j)}), and {verdict}")
    if len(found) > len(shown):
        texts.append(f"{len(found) - len(shown):,} more limits are met. --json lists them all.")
    return [("" if j else "Limits", text) for j, text in enumerate(texts)]
