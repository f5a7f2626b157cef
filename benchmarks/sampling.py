"""Coverage with costly predictors, clusters, and labels drawn elsewhere: python benchmarks/sampling.py [DRAWS] [WORD].

Each draw is a new generated table, and intervals are for the population behind it, whose coefficients are those of a
table of 400,000 rows. WORD keeps only the cases with that in their name. At 300 draws it takes about 20 minutes.
"""

import sys
import warnings
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from harness import Report

import cvxbmal as bm

HUGE = 400_000


class Case(NamedTuple):
    """`plan` is "all", "pilot", "robust", "strata", "strata, robust", or a margin on the first slope."""

    formula: str
    family: str
    plan: str | float
    n: int = 300
    clusters: int | None = None
    options: dict[str, Any] = {}  # noqa: RUF012
    n_rows: int = 3000


CASES = {
    "clusters: 15, every row labelled": Case("amount ~ x + treated", "linear", "all", clusters=15, n_rows=600),
    "clusters: 15, logistic": Case("event ~ x + treated", "logistic", "pilot", clusters=15),
    "clusters: 15, a share in each arm": Case("event ~ treated", "mean", "robust", clusters=15),
    "clusters: 20, assisted": Case("amount ~ x + treated", "linear", "robust", 200, 20, {"assist": "guess"}),
    "clusters: 40, Poisson": Case("count ~ x + offset(log(years))", "poisson", "robust", clusters=40),
    "clusters: 600, ordinal": Case("grade ~ x + treated", "ordinal", "pilot", clusters=600),
    "clusters: 200, a margin": Case("amount ~ treated + x", "linear", 0.3, 100, 200),
    "elsewhere: by strata": Case("event ~ x", "logistic", "strata"),
    "elsewhere: a share, assisted": Case("event ~ 1", "mean", "strata", 100, options={"assist": "guess"}),
    "elsewhere: and then a batch": Case("amount ~ x + treated", "linear", "strata, robust"),
    "costly: a category": Case("rare ~ kind * x", "logistic", "robust", options={"costly": "kind", "assist": "hint"}),
    "costly: a skewed number": Case("amount ~ log(dose) + x", "linear", "robust", 150, options={"costly": "dose"}),
    "costly: a judge's errors": Case("hint ~ kind", "mean", "robust", 150, options={"costly": "kind"}),
    "costly: and the response": Case(
        "event ~ kind + x", "logistic", "robust", options={"costly": ["kind", "event"], "assist": ["hint", "guess"]}
    ),
    "costly: in 30 clusters": Case("count ~ kind + treated", "poisson", "robust", 200, 30, {"costly": "kind"}),
    "costly: drawn elsewhere": Case(
        "event ~ kind + x", "logistic", "strata", options={"costly": "kind", "assist": "hint"}
    ),
    "costly: a margin": Case("amount ~ kind + x", "linear", 0.2, 80, options={"costly": "kind", "assist": "hint"}),
}


def generated(n_rows: int, clusters: int | None, rng: np.random.Generator) -> pd.DataFrame:
    """The clusters have unequal sizes, and differ in their level and their slope. No model here is quite true."""
    site = np.arange(n_rows)
    if clusters is not None:
        sizes = rng.lognormal(0, 0.5, clusters)
        site = np.append(np.arange(clusters), rng.choice(clusters, n_rows - clusters, p=sizes / sizes.sum()))
    level, slope = rng.standard_normal((2, site.max() + 1))[:, site]
    x, treated = rng.standard_normal(n_rows), site % 2
    kind, dose = 1 * (x + rng.logistic(size=n_rows) > 1), rng.lognormal(0.3 * x, 1)
    eta = (0.5 + 0.2 * slope) * x + 0.1 * x**2 + 0.3 * treated + 0.8 * kind + 0.3 * np.log(dose) + 0.5 * level
    noise, years = rng.logistic(size=n_rows), rng.lognormal(0, 0.5, n_rows)
    return pd.DataFrame({"site": site, "x": x, "treated": treated, "kind": kind, "dose": dose, "years": years}).assign(
        amount=eta + noise / 2,
        event=1 * (eta + noise > 1),
        rare=1 * (eta + noise > 3.5),
        grade=np.digitize(eta + noise, [-1, 0.5, 2]),
        count=rng.poisson(years * np.exp(eta / 2)),
        guess=eta + noise + rng.standard_normal(n_rows),
        hint=kind ^ (rng.random(n_rows) < 0.06),
    )


def study_of(case: Case, seed: int) -> bm.Study:
    rng = np.random.default_rng([seed, 1])
    full, response = generated(case.n_rows, case.clusters, rng), case.formula.split()[0]
    hidden = list(np.ravel(case.options.get("costly", response)))
    options = case.options | {"cluster": None if case.clusters is None else "site"}
    if case.plan == "all":
        return bm.Study(full, case.formula, case.family, **options)

    def labelled(study: bm.Study, batch: bm.Batch) -> bm.Study:
        return study.label(batch, full.iloc[batch.indices][hidden if "costly" in options else response])

    first = case.n if case.plan in ("pilot", "strata") or isinstance(case.plan, float) else round(0.3 * case.n)
    if str(case.plan).startswith("strata"):
        strata = full["guess"].gt(2.5).astype(int)
        rows = np.concatenate([rng.choice(np.flatnonzero(strata == j), first // 2, replace=False) for j in (0, 1)])
        table = full.assign(stratum=strata, **{name: full[name].iloc[rows] for name in hidden})
        table["p"] = (first // 2 / strata.map(strata.value_counts())).iloc[rows]
        study = bm.Study(table, case.formula, case.family, probabilities="p", **options)
    else:
        study = bm.Study(full.drop(columns=hidden), case.formula, case.family, **options)
        study = labelled(study, study.pilot(first, seed))
    if isinstance(case.plan, float):
        batch = study.select(margin={case.formula.split()[2]: case.plan}, robust=True, seed=seed)
        return labelled(study, batch) if len(batch) else study
    return labelled(study, study.select(case.n - first, "A", robust=True, seed=seed)) if first < case.n else study


def draws(case: Case, truth: pd.Series, seeds: range) -> list[list[float]]:
    """Return for each seed: the number of labels, the first slope's margin, and whether each term is covered."""
    warnings.simplefilter("ignore")
    found = []
    for seed in seeds:
        try:
            fit = study_of(case, seed).fit()
        except ValueError:  # a margin that is out of reach, or labels with no estimate
            continue
        lower, upper = fit.intervals().loc[truth.index].to_numpy().T
        found.append([fit.n, (upper - lower)[1 % len(truth)] / 2, *truth.between(lower, upper)])
    return found


if __name__ == "__main__":
    report, count = Report(), int(sys.argv[1]) if sys.argv[1:] else 300
    population = generated(HUGE, None, np.random.default_rng(0))
    warnings.simplefilter("ignore")
    for name, case in ((name, case) for name, case in CASES.items() if "".join(sys.argv[2:]) in name):
        truth = bm.Study(population, case.formula, case.family).fit().coefficients
        jobs = (joblib.delayed(draws)(case, truth, range(first, count, 2)) for first in (0, 1))
        found = np.concatenate(joblib.Parallel(2)(jobs))
        coverage = found[:, 2:].mean(axis=0)
        measured = f"worst term {coverage.min():.1%}, mean {coverage.mean():.1%}, in {len(found)} fits"
        if isinstance(case.plan, float):
            met = np.mean(found[:, 1] <= case.plan)
            measured += f"; the margin was met in {met:.0%}, by {np.median(found[:, 0]):.0f} labels"
        report.row(name, measured, "93%", coverage.min() >= 0.93 - 2 * np.sqrt(0.93 * 0.07 / count))
    report.exit()
