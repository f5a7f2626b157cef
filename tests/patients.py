"""A generated table, with a response for each family."""

import numpy as np
import pandas as pd

FORMULA = "y ~ age + dose + site"


def patients(n_rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.normal(50, 12, n_rows).round(),
            "dose": rng.gamma(4, 0.01, n_rows),
            "site": rng.choice(["a", "b", "c"], n_rows),
        }
    )


def matrix(table):
    return np.column_stack(
        [np.ones(len(table)), table["age"], table["dose"], table["site"] == "b", table["site"] == "c"]
    )


def responses(table, family, seed=1, bend=0.0):
    rng = np.random.default_rng(seed)
    eta = matrix(table) @ [-2, 0.03, 10, 0.3, -0.3] + bend * ((table["age"].to_numpy() - 50) / 12) ** 2
    if family in ("ordinal", "multinomial"):
        return np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0, 1.5])
    draws = {"linear": rng.normal(eta), "poisson": rng.poisson(np.exp(eta)), "gamma": rng.gamma(3, np.exp(eta) / 3)}
    return draws.get(family, (eta > rng.logistic(size=len(eta))).astype(int))
