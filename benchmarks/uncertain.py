"""Does `uncertain=True` help? python benchmarks/uncertain.py [DRAWS] (about ten minutes).

A pilot is labelled from a known model, and 300 more rows are chosen at the fit, or for its uncertainty. Each is scored
by the certified efficiency of its rows, on top of the pilot, at the true coefficients.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from harness import Report

import cvxbmal as bm

TRUTHS = {
    "logistic, mild": ("logistic", [-0.5, 0.5, 0.5, 0]),
    "logistic, steep": ("logistic", [-1, 2, -1.5, 1]),
    "Poisson": ("poisson", [-0.5, 0.4, -0.3, 0.1]),
}


def efficiencies(family: str, truth: list[float], size: int, criterion: str, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(5000), rng.standard_normal((5000, 3))])
    y = rng.poisson(np.exp(X @ truth)) if family == "poisson" else rng.logistic(X @ truth) > 0
    study = bm.Study(pd.DataFrame(X[:, 1:], columns=list("abc")), "y ~ a + b + c", family)
    pilot = study.pilot(size, seed)
    study, pool = study.label(pilot, y[pilot.indices]), getattr(bm.models, family)(truth, X)
    batches = [study.select(300, criterion, uncertain=each, seed=seed) for each in (False, True)]
    return [bm.efficiency(pool, batch.indices, criterion, labelled=pilot.indices) for batch in batches]


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.StudyWarning)
    report, draws = Report(), int(sys.argv[1]) if sys.argv[1:] else 60
    for (name, model), criterion, size in itertools.product(TRUTHS.items(), "DA", (30, 300)):
        found = np.array([efficiencies(*model, size, criterion, seed) for seed in range(draws)])
        (plain, uncertain), low = found.mean(axis=0), np.quantile(found, 0.1, axis=0)
        error = np.diff(found).std() / np.sqrt(draws)
        measured = f"mean {plain:.3f} to {uncertain:.3f} (± {error:.3f}); worst tenth {low[0]:.3f} to {low[1]:.3f}"
        report.row(f"{name}, {criterion}, pilot of {size}", measured)
