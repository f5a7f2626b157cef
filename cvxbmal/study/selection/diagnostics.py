"""What an experimenter asks of a design: its variance of prediction over the region, and its terms' correlations."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.linalg.information import flat, sensitivity, triangular_root
from cvxbmal.study.matrix.formula import columns_in
from cvxbmal.study.matrix.terms import Term
from cvxbmal.study.selection.plan import Plan

# A column that keeps less than this share of its length, once others are taken out of it, is taken to be spent.
_SPENT = 1e-9


def prediction_variances(plan: Plan, rows: Ints, region: Ints) -> Floats | None:
    """Return the variance of prediction at each row of `region`, over that of one response. None if some is infinite.

    The design is `rows` and whatever the plan has in hand. Sorted, these are the fraction-of-design-space curve.
    """
    factors = flat(plan.pool.take(rows))
    if not np.isfinite(plan.standard_errors(factors)).all():
        return None
    root = triangular_root(plan.known, factors)
    return sensitivity(plan.pool.take(region), scipy.linalg.solve_triangular(root, np.eye(len(root))))


@dataclass(frozen=True)
class Correlations:
    """Between the model's first `n_terms` columns, and then the interactions of two factors that it leaves out.

    In raw units x and x² are nearly collinear in any design. So each column is first freed, over the region, of the
    terms that it contains. On a full grid that is the usual coding from −1 to 1, with orthogonal contrasts for
    categories. A column that does not vary in the design has NaN.
    """

    table: pd.DataFrame
    n_terms: int

    @staticmethod
    def of(plan: Plan, rows: Ints, region: Ints, most: int) -> "Correlations":
        """Keep at most `most` columns. The interactions are shown only if all of them fit."""
        matrix, m = plan.matrix, len(region)
        X, places = np.vstack([matrix.take(region), plan.X, matrix.take(rows)]), matrix.encoding.places()
        found = [(term, matrix.names[j], X[:, j]) for term, columns in places.items() for j in columns][:most]
        n_terms = len(coded := _coded(found, m))
        mains = [
            each for each in coded if len(each[0]) == 1 and (not each[0][0].code or each[0][0].is_declared_category)
        ]
        present = {frozenset(columns_in([term])) for term in places}
        absent = [
            (a + b, f"{first}:{second}", x * y)
            for (a, first, x), (b, second, y) in itertools.combinations(mains, 2)
            if frozenset(columns_in([a + b])) not in present
        ]
        if 0 < len(absent) <= most - n_terms:
            coded += _coded(found + absent, m)[len(coded) :]
        design = np.reshape([x[m:] - x[m:].mean() for _, _, x in coded], (len(coded), len(X) - m))
        lengths = np.linalg.norm(design, axis=1)
        design /= np.where(lengths > 1e-7, lengths, np.nan)[:, None]
        names = [name for _, name, _ in coded]
        return Correlations(pd.DataFrame(np.clip(design @ design.T, -1, 1), names, names), n_terms)


_Column = tuple[Term, str, Floats]


def _coded(columns: list[_Column], m: int) -> list[_Column]:
    """Return each column less its regression, over the first m rows, on a constant and the terms that it contains."""
    uses = [set(columns_in([term])) for term, _, _ in columns]
    ranks = [(len(used), sum(bool(f.code) for f in term)) for used, (term, _, _) in zip(uses, columns, strict=True)]
    done: dict[int, Floats] = {}
    for j in sorted(range(len(columns)), key=ranks.__getitem__):
        x = columns[j][2] - columns[j][2][:m].mean()
        lower = np.column_stack([np.ones(len(x)), *(y for i, y in done.items() if uses[i] <= uses[j])])
        rest = x - lower @ np.linalg.lstsq(lower[:m], x[:m])[0]
        if (spread := rest[:m].std()) > _SPENT * x[:m].std():
            done[j] = rest / spread
    return [(*columns[j][:2], done[j]) for j in sorted(done)]
