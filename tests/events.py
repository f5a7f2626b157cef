"""Tables in which an event is rare or common and a judge errs seldom or often, and how intervals fare on them."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import cvxbmal as bm

KINDS = {
    "share": "linear",
    "sparse amount": "linear",
    "amount": "linear",
    "mean": "mean",
    **{name: name for name in ("logistic", "probit", "cloglog", "poisson", "gamma", "ordinal", "multinomial")},
}


class Cell(NamedTuple):
    """`wrong` is the judge's error rate, or None for no judge. With two rounds, a robust batch follows a pilot."""

    kind: str
    n: int
    rate: float
    wrong: float | None = None
    both_ways: bool = False
    groups: bool = False
    rounds: int = 1


class Tally(NamedTuple):
    """Shares of the studies that gave a fit: the least over the terms, and that with the warning of few events."""

    covered: float
    covered_or_warned: float
    warned: float
    refused: float
    half_width: float
    fits: int


def table_for(cell, seed=0, size=20_000):
    rng = np.random.default_rng(seed)
    group = rng.choice(3, size, p=[0.6, 0.3, 0.1]) if cell.groups else np.zeros(size, dtype=int)
    rate = cell.rate * np.array([1.0, 1.5, 0.7])[group]
    event, level = rng.random(size) < rate, 1 + (rng.random(size) < 0.4)
    y = {
        "sparse amount": event * rng.lognormal(3, 0.5, size),
        "amount": rng.normal(10 + group, 1 + group),
        "poisson": rng.poisson(rate),
        "gamma": rng.gamma(4, 1 + 3 * event),
        "ordinal": event * level,
        "multinomial": event * level,
    }.get(cell.kind, event * 1.0)
    table = pd.DataFrame({"group": np.array(["a", "b", "c"])[group], "y": y})
    if cell.wrong is None:
        return table
    high = y > np.median(y) if cell.kind in ("amount", "gamma") else y > 0
    up, down = rng.choice(y[high], size), rng.choice(y[~high], size)
    if cell.both_ways:
        return table.assign(judge=np.where(rng.random(size) < cell.wrong, np.where(high, down, up), y))
    return table.assign(judge=np.where(~high & (rng.random(size) < cell.wrong / np.mean(~high)), up, y))


def tally(cell, draws, table=None, family=None):
    table, family = table_for(cell) if table is None else table, family or KINDS[cell.kind]
    formula, y, found = "y ~ group" if cell.groups else "y ~ 1", table["y"].to_numpy(), []
    with warnings.catch_warnings(action="ignore", category=bm.StudyWarning):
        truth = bm.Study(table, formula, family).fit().coefficients
        start = bm.Study(table.drop(columns="y"), formula, family, assist="judge" if "judge" in table else None)
        for seed in range(draws):
            try:
                batch = start.pilot(cell.n if cell.rounds == 1 else round(0.3 * cell.n), seed)
                study = start.label(batch, y[batch.indices])
                if cell.rounds > 1:
                    batch = study.select(cell.n - len(batch), "A", robust=True, seed=seed)
                    study = study.label(batch, y[batch.indices])
                fit = study.fit()
            except ValueError:  # no event at all, or none in some group
                continue
            ends = fit.intervals()
            if ends.index.equals(truth.index):  # else a category was never seen, and a note says so
                warned = any("more labels are needed" in note for note in fit.notes)
                widths = (ends["upper"] - ends["lower"]).mean() / 2
                found.append([*truth.between(ends["lower"], ends["upper"]), warned, widths])
    if not found:
        return Tally(np.nan, 1.0, np.nan, 1.0, np.nan, 0)
    *covered, warned, widths = np.array(found, dtype=float).T
    least, honest = np.min(np.mean(covered, axis=1)), np.min(np.mean(np.maximum(covered, warned), axis=1))
    return Tally(least, honest, warned.mean(), 1 - len(found) / draws, widths.mean(), len(found))
