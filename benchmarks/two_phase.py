"""Studies with costly predictors: python benchmarks/two_phase.py DATA [DRAWS] (about 15 minutes at 300).

Error is the mean squared error of the costly coefficients about the table's own fit, over that of a fit to as many
random rows. Every study has a 30% pilot, and criterion A on its costly terms. Intervals are for the table's own value,
which is the harder test, and coverage is that of the worst term.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from harness import Report, report_study, time_study

import cvxbmal as bm

RANDOM_DRAWS = 5  # for each study, since they are cheap and their error is the unit


class Case(NamedTuple):
    name: str
    table: pd.DataFrame
    formula: str
    family: str
    costly: list[str]
    assist: list[str]
    n: int
    most: float = 1.0


def cases(data: Path) -> Iterator[Case]:
    from statsmodels.api import datasets

    wine = pd.read_csv(data / "winequality-white.csv", sep=";")
    formula, assays = "quality ~ alcohol + `volatile acidity` + pH", ["density", "residual sugar", "chlorides"]
    yield Case("Wine", wine, formula, "linear", ["alcohol"], assays, 400, 0.16)
    gout = pd.read_csv(data / "nhanes-gout.csv")
    gout["high"] = 1 * (gout["uric_acid"] > 420)
    gout["flag"] = np.random.default_rng(0).random(len(gout)) < np.where(gout["high"], 0.8, 0.08)
    yield Case("NHANES", gout, "gout ~ high + age + waist", "logistic", ["high"], ["flag"], 1000, 0.10)

    polite = pd.read_csv(data / "politeness.csv")
    yield Case("Politeness", polite, "f3 ~ polite + f10", "logistic", ["polite"], ["llm_label", "llm_confidence"], 500)
    visits = datasets.randhie.load_pandas().data
    yield Case(
        "randhie", visits, "mdvis ~ log(1 + disea) * idp + lncoins", "poisson", ["disea"], ["physlm", "hlthf"], 1000
    )
    fair = datasets.fair.load_pandas().data
    formula = "rate_marriage ~ C(religious) + children + age"
    yield Case("fair", fair, formula, "ordinal", ["religious", "children"], ["yrs_married"], 600)
    anes = datasets.anes96.load_pandas().data
    anes["noise"] = np.random.default_rng(0).standard_normal(len(anes))
    yield Case("anes96, with noise to assist", anes, "TVnews ~ income + age", "linear", ["income"], ["noise"], 200)


def draws(case: Case, seeds: range) -> list[list[float]]:
    """Return by seed: the costly and the total error of random rows and of the study, and each term's coverage."""
    warnings.simplefilter("ignore")
    table, census = case.table, bm.Study(case.table, case.formula, case.family).fit()
    truth, response = census.coefficients, case.formula.split()[0]
    target = [term for term in truth.index if any(name in term for name in case.costly)]
    plain = bm.Study(table.drop(columns=response), case.formula, case.family)
    known = table.drop(columns=case.costly)
    start = bm.Study(known, case.formula, case.family, costly=case.costly, assist=case.assist, about="table")

    def errors(fit: bm.Fit) -> list[float]:
        squares = ((fit.coefficients - truth) / census.standard_errors) ** 2
        return [squares[target].sum(), squares.sum()]

    found = []
    for seed in seeds:
        pilots = [plain.pilot(case.n, 10**6 + RANDOM_DRAWS * seed + j) for j in range(RANDOM_DRAWS)]
        random = np.mean([errors(plain.label(each, table[response][each.indices]).fit()) for each in pilots], axis=0)
        pilot = start.pilot(round(0.3 * case.n), seed)
        study = start.label(pilot, table.iloc[pilot.indices])
        batch = study.select(case.n - len(pilot), "A", robust=True, target=target, seed=seed)
        fit = study.label(batch, table.iloc[batch.indices]).fit()
        found.append([*random, *errors(fit), *truth.between(*fit.intervals().loc[truth.index].to_numpy().T)])
    return found


def measure(report: Report, case: Case, count: int) -> None:
    parts = joblib.Parallel(2)(joblib.delayed(draws)(case, range(first, count, 2)) for first in (0, 1))
    found = np.concatenate(parts)
    means = found.mean(axis=0)
    ratio, coverage = means[2] / means[0], means[4:].min()
    spread = np.std(found[:, 2] - ratio * found[:, 0]) / means[0] / np.sqrt(count)
    report.row(
        f"{case.name}, {case.family}, n = {case.n}",
        f"costly terms {ratio:.3f} ± {spread:.3f}, all terms {means[3] / means[1]:.3f}, coverage {coverage:.0%}",
        f"{case.most}, 93%",
        ratio <= case.most and coverage >= 0.93 - 2 * np.sqrt(0.93 * 0.07 / count),
    )


def large() -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((10**6, 6)), columns=[f"x{j}" for j in range(6)], copy=False)
    marker = table["x1"] + np.sin(2 * table["x4"]) + table["x5"] + rng.standard_normal(10**6)
    table["y"] = 0.5 * marker + table["x0"] - 3 > rng.logistic(size=10**6)
    study = bm.Study(table, "y ~ marker + x0 + x1 + x2 + x3", "logistic", costly="marker", assist=["x4", "x5"])
    time_study(study, marker)


if __name__ == "__main__":
    if sys.argv[1] == "--large":
        sys.exit(large())
    report, count = Report(), int(sys.argv[2]) if sys.argv[2:] else 300
    report_study(report, __file__, "N = 1e6, 2,000 labels", 15)
    for j, case in enumerate(cases(Path(sys.argv[1]))):
        measure(report, case, count if j < 2 else count // 3)
    report.exit()
