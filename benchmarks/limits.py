"""Time quotas and budgets against their targets: python benchmarks/limits.py [DATA] (under a minute).

DATA is the folder of the wine and NHANES tables; see docs/development.md.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from harness import Report, logistic_pool, timed

import cvxbmal as bm


def generated(report: Report, k: int, n_groups: int, most: int | None) -> None:
    """Groups by a predictor's size, which the optimum fills unevenly, and costs that rise with another's."""
    pool = logistic_pool(10**6, k)
    first, second = np.abs(pool[:, 1:3] / pool[:, :1]).T
    groups = np.searchsorted(np.quantile(first, np.arange(1, n_groups) / n_groups), first)
    cost = np.random.default_rng(1).lognormal(0, 1, len(pool)) * (1 + second)
    for criterion in "DA":
        plain, free = timed(partial(bm.select, pool, 1000, criterion))
        share = int(0.9 * 1000 / n_groups)
        limits = [bm.quota(groups, at_least=share), bm.budget(cost, 0.4 * cost[free.indices].sum())]
        seconds, chosen = timed(partial(bm.select, pool, 1000, criterion, constraints=limits), 3)
        binding = np.count_nonzero(chosen.relaxation.shadow_prices > 1e-9)
        report.row(
            f"N = 1,000,000, k = {k}, {criterion}; {n_groups} groups and a budget, {binding} binding",
            f"{seconds:.2f} s, {seconds / plain:.1f} times unconstrained, efficiency {chosen.efficiency:.6f}",
            *((f"{most} times, 0.999", seconds <= most * plain and chosen.efficiency >= 0.999) if most else ()),
        )


def real(report: Report, folder: Path) -> None:
    """The costs are generated: lognormal with σ = 1.5, and a budget of a third of a random sample's."""
    for name, group, others in (("winequality-white", "quality", []), ("nhanes-gout", "cycle", ["seqn", "gout"])):
        table = bm.read_table(folder / f"{name}.csv")
        cost = np.random.default_rng(0).lognormal(0, 1.5, len(table))
        limits = [bm.quota(table[group], at_least=5), bm.budget(cost, 200 * cost.mean() / 3)]
        study = bm.Study(table, exclude=[group, *others])
        for criterion in "DA":
            seconds, batch = timed(partial(study.select, 200, criterion, constraints=limits), 3)
            measured = f"{seconds:.2f} s, efficiency {batch.efficiency:.6f}"
            report.row(f"{name}, n = 200, {criterion}", measured, "0.99", batch.efficiency >= 0.99)


if __name__ == "__main__":
    report = Report()
    generated(report, 11, 5, most=10)
    generated(report, 11, 300, most=8)
    generated(report, 50, 5, most=None)
    if len(sys.argv) > 1:
        real(report, Path(sys.argv[1]))
    report.exit()
