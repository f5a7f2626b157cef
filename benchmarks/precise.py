"""How often an optimal batch meets its margins after a pilot, if the model holds: python benchmarks/precise.py [B]."""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import Report

import cvxbmal as bm

FAMILIES = {
    "linear": (0.1, lambda rng, eta: eta + rng.standard_normal(len(eta))),
    "gamma": (0.08, lambda rng, eta: rng.gamma(3, np.exp(eta) / 3)),
    "logistic": (0.25, lambda rng, eta: 1 * (eta + rng.logistic(size=len(eta)) > 0)),
    "poisson": (0.1, lambda rng, eta: rng.poisson(np.exp(eta))),
}


def one_study(family: str, seed: int) -> tuple[bool, int, float]:
    (margin, draw), rng = FAMILIES[family], np.random.default_rng(seed)
    table = pd.DataFrame(rng.standard_normal((2000, 2)), columns=["a", "b"])
    y, study = draw(rng, table.to_numpy() @ [0.6, -0.4]), bm.Study(table, "y ~ a + b", family)
    pilot = study.pilot(60, seed)
    batch = (study := study.label(pilot, y[pilot.indices])).select(margin=margin, seed=seed)
    intervals = study.label(batch, y[batch.indices]).fit().intervals().to_numpy()
    return np.ptp(intervals, axis=1).max() / 2 <= margin, len(batch), batch.efficiency


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.StudyWarning)
    report, count = Report(), int(sys.argv[1]) if sys.argv[1:] else 100
    for family in FAMILIES:
        met, sizes, proofs = np.transpose([one_study(family, seed) for seed in range(count)])
        measured = f"met in {met.mean():.0%} of {count}, with {np.median(sizes):.0f} rows, certified {proofs.min():.3f}"
        report.row(f"{family}, after a pilot of 60", measured, "80%", met.mean() >= 0.8 - 2 * 0.4 / count**0.5)
    report.exit()
