"""Standard errors to expect from a batch, beside a random one's and at other sizes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxbmal.core.errors import InputError
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.choosing import Choice, choose
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.request import Request

# A closer optimum would not show in a picture.
_TOL = 1e-3


def typical_ratio(errors: pd.Series, random: pd.Series) -> float:
    """Return the median over the terms that both forecasts cover, or NaN if there are none."""
    ratios = (errors / random)[np.isfinite(errors / random)]
    return float(ratios.median()) if len(ratios) else np.nan


def unassisted_errors(sample: Sample, choice: Choice, plan: Plan) -> pd.Series:
    unassisted = replace(sample, assistant=None)
    return choose(
        unassisted, plan, replace(choice.request, n=len(choice.batch), constraints=choice.limits)
    ).batch.standard_errors


@dataclass(frozen=True)
class Growth:
    """Typical standard errors at several sizes, as shares of those of a random batch of the chosen size."""

    sizes: list[int]
    chosen: list[float]
    random: list[float]

    @staticmethod
    def of(sample: Sample, choice: Choice, plan: Plan) -> "Growth":
        """Limits on n rows mean nothing at other sizes, so they are left out."""
        batch, n = choice.batch, len(choice.batch)
        found = {} if choice.limits else {n: batch.standard_errors}
        for size in {n // 4, n // 2, n, 2 * n, 4 * n}.difference(found):
            try:
                found[size] = choose(sample, plan, Request(max(size, 1), batch.kind, tol=_TOL)).batch.standard_errors
            except InputError:  # too few rows to identify the model, or more than there are
                continue
        sizes, base = sorted(found), choice.random_errors(n)[np.isfinite(batch.standard_errors)]
        chosen = [typical_ratio(found[size], base) for size in sizes]
        return Growth(sizes, chosen, [typical_ratio(choice.random_errors(size), base) for size in sizes])
