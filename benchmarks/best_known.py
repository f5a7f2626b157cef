"""Hold `select` to the best values known: python benchmarks/best_known.py [record] (about half a minute).

best_known.csv has each problem's lowest value from any run, and the mean over the seeds here that is expected. The exit
status is 1 if a mean is above that. `record` lowers both figures where this run did better, and never raises one.
"""

import csv
import itertools
import statistics
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from exact import grid, main_effects, quadratic
from harness import Report, logistic_pool

import cvxbmal as bm

TABLE, SEEDS = Path(__file__).with_suffix(".csv"), range(2)
# Another BLAS breaks ties in another way, and so may end at another local optimum.
LEEWAY = 1.002

Problems = Iterator[tuple[str, Callable[..., bm.Selection]]]


def singular() -> Problems:
    """Targets that are best estimated by a sample that cannot estimate the rest."""
    levels = np.repeat(np.linspace(-1, 1, 21), 50)
    for name, X, targets in (
        ("Quadratic", np.vander(levels, 3, increasing=True), [[1]]),
        ("Cubic", np.vander(levels, 4, increasing=True), [[2], [0, 2]]),
        ("Quartic", np.vander(levels, 5, increasing=True), [[1], [3], [1, 3]]),
        ("Quadratic on 5^2", quadratic(np.repeat(grid(5, 5) / 2 - 1, 20, axis=0)), [[1], [4], [1, 2], [1, 2, 4]]),
    ):
        for terms, n in itertools.product(targets, (7, 10, 25)):
            for criterion in "AD" if len(terms) > 1 else "A":
                select = partial(bm.select, X, n, criterion, target=np.eye(X.shape[1])[terms])
                yield f"{name}; terms {' '.join(map(str, terms))}; n = {n}; {criterion}", select


def grids() -> Problems:
    for (factors, n), criterion in itertools.product(((3, 14), (4, 17), (5, 25), (6, 34)), "DA"):
        X = quadratic(grid(*[3] * factors) - 1.0)
        yield f"Quadratic on 3^{factors}; n = {n}; {criterion}", partial(bm.select, X, n, criterion)
    for levels, factors, n in ((5, 4, 25), (7, 3, 49), (2, 11, 12)):
        X = main_effects(grid(*[levels] * factors))
        yield f"Main effects on {levels}^{factors}; n = {n}; D", partial(bm.select, X, n)


def scattered() -> Problems:
    X = logistic_pool(20_000, 11)
    for n, criterion in itertools.product((12, 20, 60, 500), "DAE"):
        yield f"Logistic; n = {n}; {criterion}", partial(bm.select, X, n, criterion)


def limited() -> Problems:
    X, rng = logistic_pool(20_000, 11), np.random.default_rng(1)
    cost, groups = rng.lognormal(0, 1.5, len(X)), rng.integers(8, size=len(X))
    for n, criterion in itertools.product((24, 60, 200), "DA"):
        limits = [bm.quota(groups, at_least=n // 9), bm.budget(cost, n * cost.mean() / 6)]
        select = partial(bm.select, X, n, criterion, constraints=limits)
        yield f"Logistic under a quota and a budget; n = {n}; {criterion}", select
    for treatments, blocks, size in ((9, 12, 3), (13, 13, 4)):
        points = grid(treatments, blocks)
        limits = [bm.quota(points[:, 1], size, size)]
        select = partial(bm.select, main_effects(points), blocks * size, constraints=limits)
        yield f"{treatments} treatments in {blocks} blocks of {size}; D", select


def main(record: bool) -> None:
    with TABLE.open(newline="") as file:
        known = {row["problem"]: (float(row["best"]), float(row["expected"])) for row in csv.DictReader(file)}
    report = Report()
    for name, select in itertools.chain(singular(), grids(), scattered(), limited()):
        values = [select(seed=seed).value for seed in SEEDS]
        mean = statistics.mean(values)
        best, expected = known.get(name, (min(values), mean))
        report.row(name, f"{mean / best:.4f} of the best", f"{expected / best:.4f}", mean <= LEEWAY * expected)
        known[name] = min(best, *values), min(expected, mean)
    if record:
        with TABLE.open("w", newline="") as file:
            lines = [(name, f"{best:.9g}", f"{expected:.9g}") for name, (best, expected) in known.items()]
            csv.writer(file, lineterminator="\n").writerows([("problem", "best", "expected"), *lines])
    report.exit()


if __name__ == "__main__":
    main("record" in sys.argv)
