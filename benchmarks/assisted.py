"""Assisted studies against their targets: python benchmarks/assisted.py DATA [DRAWS] (about 20 minutes at 150).

Error is total squared error about the table's own fit, on standardised terms, over a random sample's. Every study has a
30% pilot and criterion A. The row for ppi_py needs `pip install ppi-python`.
"""

import importlib.util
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

RANDOM_DRAWS = 6  # for each study, since they are cheap and their error is the unit


class Case(NamedTuple):
    name: str
    table: pd.DataFrame
    response: str
    terms: list[str]
    family: str
    assist: list[str]
    n: int


def rest(name: str, table: pd.DataFrame, response: str, terms: list[str], family: str, n: int) -> Case:
    """The case in which every other column assists."""
    return Case(name, table, response, terms, family, [each for each in table if each not in (response, *terms)], n)


def named_cases(data: Path) -> Iterator[tuple[Case, float | None]]:
    polite = pd.read_csv(data / "politeness.csv")
    yield Case("politeness", polite, "polite", ["f3", "f10"], "logistic", ["llm_label", "llm_confidence"], 500), 0.62
    wine = pd.read_csv(data / "winequality-white.csv", sep=";")
    yield rest("wine", wine, "quality", ["volatile acidity", "residual sugar", "pH", "sulphates"], "linear", 500), 0.62
    gout, rng, terms = pd.read_csv(data / "nhanes-gout.csv"), np.random.default_rng(0), ["uric_acid", "age", "waist"]
    gout["code"] = rng.random(len(gout)) < np.where(gout["gout"], 0.85, 0.02)
    gout[noise := [f"noise{j}" for j in range(5)]] = rng.standard_normal((len(gout), 5))
    yield Case("NHANES, a generated code", gout, "gout", terms, "logistic", ["code"], 1500), 0.21
    yield Case("NHANES, five columns of noise", gout, "gout", terms, "logistic", noise, 1500), None


def other_cases() -> Iterator[Case]:
    from sklearn import datasets
    from statsmodels.api import datasets as tables

    fair = tables.fair.load_pandas().data
    yield rest(
        "fair", fair.assign(affairs=fair["affairs"] > 0), "affairs", ["age", "religious", "educ"], "logistic", 600
    )
    yield rest("randhie", tables.randhie.load_pandas().data, "mdvis", ["lncoins", "idp", "physlm"], "poisson", 1000)
    anes = tables.anes96.load_pandas().data
    yield rest("anes96, vote", anes, "vote", ["age", "educ", "income"], "logistic", 200)
    yield rest("anes96, party", anes, "PID", ["age", "educ", "income"], "ordinal", 250)
    modes = tables.modechoice.load_pandas().data.drop(columns="individual")
    yield rest("modechoice", modes, "gc", ["hinc", "psize", "ttme"], "gamma", 150)
    yield rest("diabetes", datasets.load_diabetes(as_frame=True).frame, "target", ["age", "sex", "bp"], "linear", 120)
    cancer = datasets.load_breast_cancer(as_frame=True).frame
    yield rest("breast cancer", cancer, "target", ["mean texture", "mean smoothness"], "logistic", 150)
    digits = datasets.load_digits(as_frame=True).frame
    yield rest(
        "digits", digits.assign(target=digits["target"] % 3), "target", ["pixel_3_4", "pixel_5_2"], "multinomial", 300
    )


def draws(case: Case, seeds: range, with_ppi: bool) -> list[list[float]]:
    """Return, for each seed, the errors of random, robust and assisted studies, the last one's coverage, and PPI's."""
    warnings.simplefilter("ignore")
    formula = f"`{case.response}` ~ " + " + ".join(f"`{term}`" for term in case.terms)
    y, x, slopes = case.table[case.response].to_numpy(), case.table[case.terms], len(case.terms)
    truth = bm.Study(case.table, formula, case.family).fit().coefficients
    standard = np.diag([1.0, *x.std(ddof=0)])
    standard[0, 1:] = x.mean()
    S = standard[1:, 1:] if case.family == "ordinal" else np.kron(np.eye(len(truth) // (slopes + 1)), standard)
    plain, helped = (
        bm.Study(case.table.drop(columns=case.response), formula, case.family, assist=a) for a in (None, case.assist)
    )

    def error(coefficients: object) -> float:
        return float(np.square(S @ (np.asarray(coefficients)[: len(S)] - truth.to_numpy()[: len(S)])).sum())

    def robust(study: bm.Study, seed: int) -> bm.Fit:
        pilot = study.pilot(round(0.3 * case.n), seed)
        study = study.label(pilot, y[pilot.indices])
        batch = study.select(case.n - len(pilot), "A", robust=True, seed=seed)
        return study.label(batch, y[batch.indices]).fit()

    def ppi(rows: np.ndarray) -> float:
        from ppi_py import ppi_logistic_pointestimate

        X, others = np.column_stack([np.ones(len(x)), x]), np.setdiff1d(np.arange(len(x)), rows)
        guess = (case.table["llm_label"] == "polite").to_numpy(dtype=float)
        return error(ppi_logistic_pointestimate(X[rows], y[rows], guess[rows], X[others], guess[others]))

    found = []
    for seed in seeds:
        pilots = [plain.pilot(case.n, 10**6 + RANDOM_DRAWS * seed + j) for j in range(RANDOM_DRAWS)]
        random = np.mean([error(plain.label(each, y[each.indices]).fit().coefficients) for each in pilots])
        fit, rival = robust(helped, seed), np.mean([ppi(each.indices) for each in pilots]) if with_ppi else np.nan
        covered = truth.between(*fit.intervals().to_numpy().T).iloc[: len(S)].mean()
        found.append([random, error(robust(plain, seed).coefficients), error(fit.coefficients), covered, rival])
    return found


def measure(report: Report, case: Case, count: int, most: float | None) -> float:
    with_ppi = case.name == "politeness" and importlib.util.find_spec("ppi_py") is not None
    parts = joblib.Parallel(2)(joblib.delayed(draws)(case, range(first, count, 2), with_ppi) for first in (0, 1))
    found = np.concatenate(parts)
    random, robust, assisted, coverage, rival = found.mean(axis=0)
    spread = np.std(found[:, 2] - assisted / random * found[:, 0]) / random / np.sqrt(count)
    met = assisted <= 1.05 * robust if most is None else assisted <= most * random
    report.row(
        f"{case.name}, {case.family}, n = {case.n}",
        f"robust {robust / random:.2f}, assisted {assisted / random:.2f} ± {spread:.2f}, coverage {coverage:.0%}"
        + f"; ppi_py {rival / random:.2f}" * with_ppi,
        f"{most or 'within 5% of robust'}, 93%",
        met and coverage >= 0.93,
    )
    return assisted / random


def large() -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((10**6, 15)), columns=[f"x{j}" for j in range(15)], copy=False)
    y = (table.iloc[:, :8].sum(axis=1) + 2 * np.sin(table["x9"] * table["x10"]) > rng.logistic(size=10**6)).to_numpy()
    study = bm.Study(table, "y ~ x0 + x1 + x2 + x3 + x4", "logistic", assist=list(table)[5:])
    time_study(study, y)


if __name__ == "__main__":
    if sys.argv[1] == "--large":
        sys.exit(large())
    report, count = Report(), int(sys.argv[2]) if sys.argv[2:] else 150
    report_study(report, __file__, "N = 1e6, 2,000 labels, 10 assisting columns", 10)
    for case, most in named_cases(Path(sys.argv[1])):
        measure(report, case, count, most)
    ratios = [measure(report, case, count // 3, 1.0) for case in other_cases()]
    report.row("Geometric mean of the last eight", f"{np.exp(np.log(ratios).mean()):.2f}")
    report.exit()
