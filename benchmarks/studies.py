"""Measure estimates after optimal and robust batches: python benchmarks/studies.py DATA (about five minutes).

DATA is the folder of the wine and NHANES tables; see docs/development.md. The other tables come with statsmodels.
Every figure is from 500 resamples with a 30% pilot and criterion A.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Report
from statsmodels import datasets

import cvxbmal as bm


def figures(table: pd.DataFrame, response: str, family: str, n: int, simulate: bool = False) -> pd.DataFrame:
    found = bm.evaluate(table, f"{response} ~ .", n, family, replicates=500, simulate=simulate)
    return found.summary.set_index("method")


def words(row: pd.Series) -> str:
    alarms = "" if np.isnan(row["alarms"]) else f", alarms {row['alarms']:.0%}"
    return f"{row['mse_ratio']:.2f} ± {row['mse_ratio_error']:.2f}, coverage {row['coverage']:.0%}{alarms}"


def others() -> dict[str, tuple[pd.DataFrame, str, str, int]]:
    fair, visits, votes, travel, schools = (
        getattr(datasets, name).load_pandas().data for name in ("fair", "randhie", "anes96", "modechoice", "star98")
    )
    scores = schools[["LOWINC", "PERASIAN", "PERBLACK", "PERHISP", "AVYRSEXP", "PTRATIO"]]
    votes = votes[["PID", "vote", "age", "educ", "income", "selfLR", "TVnews", "logpopul"]]
    return {
        "fair, logistic": (fair.assign(affairs=fair["affairs"] > 0), "affairs", "logistic", 600),
        "fair, linear": (fair, "affairs", "linear", 600),
        "fair, ordinal": (fair, "rate_marriage", "ordinal", 600),
        "randhie, Poisson": (visits, "mdvis", "poisson", 1500),
        "anes96, linear": (votes.drop(columns="vote"), "PID", "linear", 200),
        "anes96, logistic": (votes.drop(columns="PID"), "vote", "logistic", 300),
        "modechoice, gamma": (travel[["gc", "ttme", "invc", "invt", "hinc", "psize"]], "gc", "gamma", 150),
        "star98, linear": (
            scores.assign(y=schools["NABOVE"] / (schools["NABOVE"] + schools["NBELOW"])),
            "y",
            "linear",
            100,
        ),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.StudyWarning)
    report, folder = Report(), Path(sys.argv[1])
    wine = bm.read_table(folder / "winequality-white.csv")
    nhanes = bm.read_table(folder / "nhanes-gout.csv").drop(columns=["seqn", "cycle"])
    for name, case, simulate, method, most in (
        ("NHANES, logistic", (nhanes, "gout", "logistic", 1500), True, "optimal", 0.6),
        ("Wine, ordinal", (wine, "quality", "ordinal", 500), True, "optimal", 0.45),
        ("Wine, linear", (wine, "quality", "linear", 500), True, "optimal", None),
        ("NHANES, logistic", (nhanes, "gout", "logistic", 4500), False, "robust", 0.85),
        ("Wine, linear", (wine, "quality", "linear", 500), False, "robust", 0.6),
    ):
        found = figures(*case, simulate)
        report.row(
            f"{name}, n = {case[3]}, {'simulated' if simulate else 'real'}",
            f"optimal {words(found.loc['optimal'])}; robust {words(found.loc['robust'])}",
            *(() if most is None else (f"{method} {most}", found.loc[method, "mse_ratio"] <= most)),
        )

    ratios = []
    for name, case in others().items():
        found = figures(*case)
        robust = found.loc["robust"]
        ratios.append(robust["mse_ratio"])
        report.row(
            f"{name}, n = {case[3]}, real",
            f"optimal {words(found.loc['optimal'])}; robust {words(robust)}",
            "robust 1, 92%",
            robust["mse_ratio"] <= 1 + 2 * robust["mse_ratio_error"] and robust["coverage"] >= 0.92,
        )
    mean = float(np.exp(np.log(ratios).mean()))
    report.row("Geometric mean of those eight", f"robust {mean:.2f}", "0.9", mean <= 0.9)
    report.exit()
