"""Small, hard problems for `select`, and their answers by enumeration in exact arithmetic.

Prices and the units of columns span twelve orders of magnitude. Rows tie, optima are singular, and budgets are only
just met. Each entry is a small whole number times a short float, so what is collinear stays exactly so.
"""

import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np

import cvxbmal as bm
from cvxbmal.core.errors import InputError
from tests.reference import EXPONENTS

# What `select` promises by default, and a little for rounding error.
TOL = 1.1e-6


@dataclass
class Case:
    X: np.ndarray
    n: int | None
    criterion: object
    target: np.ndarray | None
    prior: float | np.ndarray | None
    repeats: np.ndarray
    budgets: list
    quota: tuple | None
    exact: bool

    def select(self):
        limits = [bm.budget(*each) for each in self.budgets] + ([bm.quota(*self.quota)] if self.quota else [])
        options = {"target": self.target, "prior": self.prior, "repeats": self.repeats, "exact": self.exact}
        return bm.select(self.X, self.n, self.criterion, constraints=limits, **options)

    def allows(self, rows, leeway=0.0):
        if np.any(np.bincount(rows, minlength=len(self.X)) > self.repeats):
            return False
        if self.quota:
            groups, least, most = self.quota
            counts = np.bincount(groups[rows], minlength=groups.max() + 1)
            if counts.min() < least or counts.max() > most:
                return False
        return all(math.fsum(cost[rows]) <= total * (1 + leeway) for cost, total in self.budgets)

    def samples(self):
        if self.n is None:
            uses = itertools.product(*map(range, self.repeats + 1))
            every = (np.repeat(np.arange(len(self.X)), counts) for counts in uses if any(counts))
            return [rows for rows in every if self.allows(rows)]
        every = itertools.combinations if self.repeats.max() == 1 else itertools.combinations_with_replacement
        return [rows for rows in map(list, every(range(len(self.X)), self.n)) if self.allows(rows)]

    def values(self, samples):
        """Φ_p(G (M / n)⁻ Gᵀ) for each sample, inf where the target cannot be estimated. With no n, M is undivided."""
        k = self.X.shape[1]
        G = self.X if self.criterion == "I" else np.eye(k) if self.target is None else self.target
        prior = self.prior if np.ndim(self.prior) else np.eye(k) * (self.prior or 0.0)
        X, G, prior = _whole(self.X, 80), _whole(G, 80), _whole(prior, 160)
        matrices, p = [prior + X[rows].T @ X[rows] for rows in samples], EXPONENTS.get(self.criterion, self.criterion)
        return [(self.n or 1) * _kiefer(M, G, p) / (k if self.criterion == "I" else 1) for M in matrices]


def _whole(matrix, bits):
    return np.frompyfunc(int, 1, 1)(np.ldexp(matrix, bits))


def _eliminated(matrix, count):
    """Bareiss's elimination of the first `count` pivots. Return the rest times the determinant, and that."""
    last = 1
    for _ in range(count):
        pivot, column, matrix = matrix[0, 0], matrix[1:, 0], matrix[1:, 1:]
        if pivot:
            matrix, last = (pivot * matrix - np.outer(column, column)) // last, pivot
        elif any(column):
            return None, 0
    return matrix, last


def _kiefer(M, G, p):
    q = len(G)
    negated, divisor = _eliminated(np.block([[M, G.T], [G, np.zeros((q, q), dtype=object)]]), len(M))
    if negated is None:
        return math.inf
    if p == 0:
        return math.exp(math.log(_eliminated(-negated, q)[1]) / q - math.log(divisor))
    variances = np.maximum(np.linalg.eigvalsh((-negated / divisor).astype(float)), 0.0)
    return variances[-1] * (1 if math.isinf(p) else np.mean((variances / variances[-1]) ** p) ** (1 / p))


def _short(numbers):
    return np.float32(numbers).astype(float)


def _rows(rng, n_rows, k):
    kind = rng.integers(5)
    if kind == 0:
        return np.vander(rng.integers(-2, 3, n_rows), k, increasing=True)
    if kind == 1:
        return rng.integers(-1, 2, (n_rows, k))
    if kind == 2:
        return np.eye(k)[rng.integers(k, size=n_rows)] * rng.integers(1, 4, (n_rows, 1))
    X = np.round(100 * rng.standard_normal((n_rows, k)))
    return X[rng.integers(n_rows, size=n_rows)] if kind == 3 else X


def _prices(rng, n_rows):
    kind = rng.integers(4)
    if kind == 0:
        return 10 ** rng.uniform(-6, 6, n_rows)
    prices = rng.integers(0, 4, n_rows).astype(float) if kind == 1 else np.round(rng.uniform(1, 10, n_rows), 2)
    if kind == 2:
        prices[rng.integers(n_rows, size=rng.integers(1, 3))] = 10.0 ** rng.integers(3, 13)
    return prices * 10.0 ** rng.choice([0, 0, -6, 6])


def hard_case(seed):
    rng = np.random.default_rng([18, seed])
    k, n_rows = int(rng.integers(2, 5)), int(rng.integers(5, 9))
    X = _rows(rng, n_rows, k).astype(float)
    X[0, 0] = X[0, 0] or 1.0
    units = _short(10 ** rng.uniform(-6, 6, k if rng.random() < 0.7 else 1)) if rng.random() < 0.7 else 1.0
    criterion, target, prior = ["D", "D", "A", "A", "E", "I", 0.5, 3.0][rng.integers(8)], None, None
    if criterion != "I" and rng.random() < 0.5:
        part = np.eye(k)[rng.permutation(k)[: rng.integers(1, k)]]
        target = [part, part, X[:1] * units][rng.integers(3)]
    if rng.random() < 0.35:
        prior = [0.1, float(_short(10 ** rng.uniform(-6, 6))), np.diag(rng.integers(0, 3, k) * 0.5)][rng.integers(3)]
    n = int(rng.integers(k if target is None and prior is None else 1, 6))
    repeats = rng.integers(1, 4, n_rows) if rng.random() < 0.25 else np.ones(n_rows, dtype=int)
    case = Case(X * units, n, criterion, target, prior, repeats, [], None, bool(rng.random() < 0.5))
    if rng.random() < 0.4:
        count = int(rng.integers(2, 4))
        least = int(rng.integers(n // count + 1))
        case.quota = (rng.permutation(n_rows) % count, least, -(-n // count) + int(rng.integers(2)))
    for _ in range(rng.choice([0, 1, 1, 1, 2]) if case.quota else rng.choice([1, 1, 1, 2])):
        cost = _prices(rng, n_rows)
        totals = sorted(math.fsum(cost[rows]) for rows in case.samples()) or [1.0]
        total = totals[int(len(totals) * rng.random() ** 3)]
        case.budgets.append((cost, total * rng.choice([1, 1, 1, 1 + 1e-9, 1 - 1e-9, 1.05])))
    return case


def case_of_any_size(seed):
    """A hard case with no n. It has a budget, and few enough repeats to list every batch."""
    case = hard_case(seed)
    case.n, case.repeats[3:] = None, 1
    case.budgets = case.budgets or [(np.ones(len(case.X)), 4.5)]
    return case


def _leaves_a_helpful_row(case, rows, value):
    larger = [more for more in (np.append(rows, row) for row in range(len(case.X))) if case.allows(more)]
    return min(case.values(larger), default=value) < value * (1 - 1e-9)


def verdict(case):
    """Return "right", "rightly refused" or "warned", or else what is wrong."""
    best = min(case.values(case.samples()), default=math.inf)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", bm.ConvergenceWarning)
        try:
            chosen = case.select()
        except InputError as error:
            nothing_helps = case.n is None and best >= case.values([np.arange(0)])[0] * (1 - TOL)
            return "rightly refused" if math.isinf(best) or nothing_helps else f"false refusal: {error}"
    (value,), relaxation = case.values([chosen.indices]), chosen.relaxation
    size = 1 if case.n else len(chosen.indices)
    faults = {
        "row left unbought": case.n is None and _leaves_a_helpful_row(case, chosen.indices, value),
        "broken limit": case.n not in (None, len(chosen.indices)) or not case.allows(chosen.indices, 1e-12),
        "wrong value": not math.isclose(chosen.value, size * value, rel_tol=TOL),
        "overstated certificate": chosen.efficiency > best / value * (1 + 1e-7),
        "overstated bound": relaxation.bound > size * best * (1 + 1e-7),
        "false status": relaxation.status == "optimal" and relaxation.gap > TOL,
        "false optimum": case.exact and not caught and chosen.efficiency < 1 - TOL,
    }
    return next((fault for fault, found in faults.items() if found), "warned" if caught else "right")


SOUND = ("right", "rightly refused", "warned")
