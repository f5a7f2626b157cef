"""Random batches for a margin or a budget, against their targets: python benchmarks/margins.py DATA [STUDIES].

It takes about ten minutes at 200 studies. The row for ppi_py needs `pip install ppi-python`.
"""

import importlib.util
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from harness import Report

import cvxbmal as bm


class Case(NamedTuple):
    name: str
    table: pd.DataFrame
    formula: str
    family: str
    pilot: int
    margin: float | dict[str, float]
    assist: list[str] | None = None


def cases(data: Path) -> Iterator[Case]:
    polite, judge = pd.read_csv(data / "politeness.csv"), ["llm_label", "llm_confidence"]
    yield Case("Politeness, mean", polite, "polite ~ 1", "mean", 100, 0.04)
    yield Case("Politeness by group, mean", polite, "polite ~ f3", "mean", 200, 0.05)
    yield Case("Politeness by group, assisted", polite, "polite ~ f3", "mean", 200, 0.05, judge)
    yield Case("Politeness, logistic", polite, "polite ~ f3 + f10", "logistic", 250, {"f3": 0.35, "f10": 0.35})
    wine = pd.read_csv(data / "winequality-white.csv", sep=";")
    yield Case("Wine, mean", wine, "quality ~ 1", "mean", 100, 0.08)
    yield Case("Wine, linear", wine, "quality ~ alcohol + pH + sulphates", "linear", 200, {"alcohol": 0.05, "pH": 0.4})
    gout = pd.read_csv(data / "nhanes-gout.csv")
    yield Case("NHANES, a rate of 4%", gout, "gout ~ 1", "mean", 500, 0.01)
    yield Case("NHANES, a rate of 4%", gout, "gout ~ 1", "mean", 120, 0.015)
    yield Case("NHANES, logistic", gout, "gout ~ uric_acid + age", "logistic", 1000, {"age": 0.01})


def reach(fit: bm.Fit) -> pd.Series:
    return fit.intervals().sub(fit.coefficients, axis=0).abs().max(axis=1)


def studies(case: Case, seeds: range) -> list[list[float]]:
    """Return for each: its labels after one round, how its margins stood, and its coverage once they were met."""
    warnings.simplefilter("ignore")
    response = case.formula.split(" ~")[0]
    y, truth = case.table[response].to_numpy(), bm.Study(case.table, case.formula, case.family).fit()
    start = bm.Study(case.table.drop(columns=response), case.formula, case.family, assist=case.assist)
    margins, found = pd.Series(case.margin, truth.coefficients.index).dropna(), []
    for seed in seeds:
        batch, study, first = start.pilot(case.pilot, seed), start, None
        while len(batch):
            study = study.label(batch, y[batch.indices])
            if first is None and batch.kind == "robust":
                first = [len(study.labelled), (reach(study.fit()) / margins).max()]
            batch = study.select(margin=case.margin, robust=True, seed=seed)
        covered = truth.coefficients.between(*study.fit().intervals().to_numpy().T)[margins.index]
        found.append([*(first or [case.pilot, 1.0]), len(study.labelled), *covered])
    return found


def measure(report: Report, case: Case, count: int) -> float:
    """Hindsight needs the labels that would have just met the margins, if variance falls in proportion to them."""
    parts = joblib.Parallel(-1)(joblib.delayed(studies)(case, range(first, count, 2)) for first in (0, 1))
    labels, stood, in_all, *covered = np.concatenate(parts).T
    met, excess, coverage = (
        np.mean(stood <= 1),
        labels.mean() / np.mean(labels * stood**2),
        np.mean(covered, axis=1).min(),
    )
    report.row(
        f"{case.name}, pilot {case.pilot}",
        f"met {met:.0%}, with {labels.mean():,.0f} labels, {excess:.2f} times hindsight's; coverage {coverage:.0%}",
        "80%, 1.25, 93%",
        met >= 0.8 and excess <= 1.25 and coverage >= 0.93,
    )
    return in_all.mean()


def ppi_labels(case: Case) -> int:
    """Return the labels that ppi_py's power analysis needs in all groups, given every label to estimate its ρ from."""
    from ppi_py import ppi_mean_power

    total = 0
    for _, group in case.table.groupby(case.formula.split("~ ")[1]):
        y, says = group["polite"].to_numpy(dtype=float), group["llm_label"] == "polite"
        guess = np.where(says, group["llm_confidence"], 1 - group["llm_confidence"])
        needed = y.var() * (1.96 / case.margin) ** 2
        total += ppi_mean_power(y, guess, cost_Y=1.0, cost_Yhat=1e-9, effective_n=needed, n_max=len(group))["n"]
    return total


def costed(n_rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((n_rows, 5)), columns=list("abcde"), copy=False)
    return table.assign(cost=rng.lognormal(size=n_rows), site=rng.integers(5, size=n_rows, dtype=np.int8))


def saving(report: Report) -> None:
    table = costed(100_000)
    study = bm.Study(table, "y ~ a + b + c + d + e")
    cheapest, blind = (study.select(margin=0.05, sd=1, robust=True, cost=cost) for cost in ("cost", None))
    mean, simple = table["cost"].mean(), 1 / ((0.05 / 1.96) ** 2)
    ratio = cheapest.cost / (len(blind) * mean)
    measured = (
        f"{ratio:.2f} of chances that ignore cost, {cheapest.cost / (simple * mean):.2f} of a simple random sample"
    )
    report.row("Cost of a regression, with lognormal costs", measured, "0.82", ratio <= 0.82)


def large(n_rows: int) -> None:
    table = costed(n_rows)
    study, start = bm.Study(table, "y ~ a + b + c + d + e"), time.perf_counter()
    quota = bm.quota(table["site"], {0: 600, 1: 100, 2: 100}, {3: 200, 4: 1000})
    batch = study.select(margin=0.05, sd=1, robust=True, cost="cost", constraints=quota)
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, batch.efficiency)


if __name__ == "__main__":
    if sys.argv[1] == "--large":
        sys.exit(large(int(sys.argv[2])))
    report, count = Report(), int(sys.argv[2]) if sys.argv[2:] else 200
    for size, most in ((10**6, 5), (10**7, 50)):
        output = subprocess.run(
            [sys.executable, __file__, "--large", str(size)], capture_output=True, check=True
        ).stdout
        seconds, peak, efficiency = map(float, output.split())
        report.row(
            f"N = {size:.0e}, six margins, five quotas and costs, with the draw",
            f"{seconds:.1f} s, peak {peak:.0f} MiB, certified {efficiency:.6f}",
            f"{most} s, {'1 GiB, ' * (size == 10**6)}0.999",
            seconds <= most and efficiency >= 0.999 and (peak <= 1024 or size > 10**6),
        )
    saving(report)
    for case in cases(Path(sys.argv[1])):
        labels = measure(report, case, count)
        if case.assist and importlib.util.find_spec("ppi_py"):
            theirs = ppi_labels(case)
            report.row(
                "The same, until the margins are met", f"{labels:.0f} labels", f"ppi_py's {theirs}", labels < theirs
            )
    report.exit()
