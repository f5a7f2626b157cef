"""Which 60 soil samples should be assayed for carbon? python examples/soil_spectra.py soil-spectra.csv.gz [SPLITS]

docs/development.md says where the data is published. Each split holds out 30% of the samples. The rest are the pool,
and a ridge regression on all 700 wavelengths is fitted to the chosen ones.
"""

import sys

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.linear_model import Ridge

import cvxbmal as bm

N_ASSAYS, RIDGE = 60, 1e-4


def kennard_stone(X: np.ndarray, n: int) -> list[int]:
    """Start from the two rows furthest apart, and keep adding the row furthest from those chosen."""
    distances = cdist(X, X)
    rows = list(np.unravel_index(distances.argmax(), distances.shape))
    while len(rows) < n:
        rows.append(distances[rows].min(axis=0).argmax())
    return rows


def errors_of_split(X: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    test, pool = np.split(rng.permutation(len(X)), [3 * len(X) // 10])

    def error(rows: np.ndarray) -> float:
        return np.mean((Ridge(RIDGE).fit(X[pool[rows]], y[pool[rows]]).predict(X[test]) - y[test]) ** 2)

    design = np.column_stack([np.ones(len(pool)), X[pool]])
    return {
        "random": np.mean([error(rng.choice(len(pool), N_ASSAYS, replace=False)) for _ in range(20)]),
        "Kennard-Stone": error(kennard_stone(X[pool], N_ASSAYS)),
        **{f"criterion {c}": error(bm.select(design, N_ASSAYS, c, prior=RIDGE).indices) for c in "DI"},
    }


table = pd.read_csv(sys.argv[1]).dropna(subset="carbon")
spectra = table.drop(columns="carbon").to_numpy()
spectra = spectra - spectra.mean(axis=0)
spectra /= np.sqrt(np.square(spectra).sum(axis=1).mean())
splits = range(int(sys.argv[2]) if sys.argv[2:] else 20)
errors = pd.DataFrame([errors_of_split(spectra, table["carbon"].to_numpy(), np.random.default_rng(s)) for s in splits])
print(f"Test error over a random sample's, in {len(splits)} splits:")
for name, ratios in errors.drop(columns="random").div(errors["random"], axis=0).items():
    print(f"{name:<15}{ratios.mean():.2f} ± {ratios.std(ddof=0) / np.sqrt(len(ratios)):.2f}")
