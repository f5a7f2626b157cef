"""Seeded problems with several aims in varied units, and a judge that shares no code with the hybrid.

The judge values weights with NumPy. Its rival is Clarabel on the same problem in units of 1, or for whole weights,
every point.
"""

import itertools
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxbmal as bm
from tests.cvx.generated import outcome

KINDS = ("log_det", "tr_inv", "matrix_frac", "lambda_min", "phi")
FORMS = ("worst", "bounded", "optimised", "worst and bounded", "sum")
SPELLINGS = ("hstack", "maximum", "minimum", "epigraph", "vector epigraph")


@dataclass
class Aim:
    """(criterion − shift) / size, which is 1 at even weights. The user's matrix is that of `rows` times `unit`²."""

    kind: str
    rows: np.ndarray
    prior: float
    contrast: np.ndarray
    unit: float
    size: float = 1.0
    shift: float = 0.0

    def values(self, points):
        k = self.rows.shape[1]
        spectrum, vectors = np.linalg.eigh(
            np.einsum("pi,ia,ib->pab", points, self.rows, self.rows) + self.prior * np.eye(k)
        )
        regular = spectrum[:, 0] > 1e-13 * spectrum[:, -1]
        kept = spectrum > 1e-13 * spectrum[:, -1:]
        spectrum, parts = np.where(kept, spectrum, 1.0), np.square(self.contrast @ vectors)
        found = {
            "log_det": np.where(regular, -np.log(spectrum).sum(axis=1), np.inf),
            "tr_inv": np.where(regular, (1 / spectrum).sum(axis=1), np.inf),
            "matrix_frac": np.where((parts * ~kept).sum(axis=1) < 1e-12, (parts * kept / spectrum).sum(axis=1), np.inf),
            "lambda_min": -spectrum[:, 0] * regular,
            "phi": np.where(regular, np.sqrt((spectrum**-2).mean(axis=1)), np.inf),
        }
        return (found[self.kind] - self.shift) / self.size

    def declared(self, w, unit):
        X, k = self.rows * unit, self.rows.shape[1]
        M = X.T @ cp.diag(w) @ X + self.prior * unit**2 * np.eye(k)
        found = {
            "log_det": lambda: 2 * k * np.log(unit) - cp.log_det(M),
            "tr_inv": lambda: unit**2 * cp.tr_inv(M),
            "matrix_frac": lambda: cp.matrix_frac(self.contrast * unit, M),
            "lambda_min": lambda: -cp.lambda_min(M) / unit**2,
            "phi": lambda: unit**2 * bm.phi(M, 2),
        }
        return (found[self.kind]() - self.shift) / self.size


@dataclass
class Case:
    """Minimise prices · w and the worst or the sum of `aims`, with each of `bounded` at most its level and A w ≤ b."""

    form: str
    spelling: str
    aims: list
    bounded: list
    levels: np.ndarray
    prices: np.ndarray
    total: float | None
    cap: float
    A: np.ndarray
    b: np.ndarray
    currency: float
    step: float

    def scored(self, points, share):
        """Return the objective, which is infinite where a constraint is missed by more than this share."""
        values = np.array([aim.values(points) for aim in self.aims] or [np.zeros(len(points))])
        allowed = np.all(points @ self.A.T <= self.b + share * np.abs(self.b), axis=1) & (
            points.max(axis=1) <= self.cap * (1 + share)
        )
        if self.total:
            allowed &= np.abs(points.sum(axis=1) - self.total) <= share * self.total
        for aim, level in zip(self.bounded, self.levels, strict=True):
            allowed &= aim.values(points) <= level + 10 * share
        return np.where(
            allowed, (values.sum(axis=0) if self.form == "sum" else values.max(axis=0)) + points @ self.prices, np.inf
        )

    def declared(self, raw, whole=False):
        """Return the problem, in raw units or in those of 1, and its weights in the latter."""
        currency, step = (self.currency, 1.0 if whole else self.step) if raw else (1.0, 1.0)
        x = cp.Variable(len(self.prices), **{"boolean" if whole else "nonneg": True})
        w = x / step
        limits = [x <= step * self.cap] * bool(self.cap < np.inf) + (
            [cp.sum(x) == step * self.total] if self.total else []
        )
        limits += [self.A @ w <= self.b] if len(self.b) else []
        aims, bounded = (
            [currency * aim.declared(w, aim.unit if raw else 1.0) for aim in each] for each in (self.aims, self.bounded)
        )
        if bounded and self.spelling == "hstack":
            limits.append(cp.hstack(bounded) <= currency * self.levels)
        elif bounded and self.spelling == "maximum":
            limits.append(cp.max(cp.hstack(bounded) - currency * self.levels) <= 0)
        else:
            limits += [aim <= currency * level for aim, level in zip(bounded, self.levels, strict=True)]
        return cp.Problem(cp.Minimize(self._objective(aims, limits) + currency * self.prices @ w), limits), w

    def _objective(self, aims, limits):
        if len(aims) < 2 or self.form == "sum":
            return sum(aims)
        match self.spelling:
            case "hstack":
                return cp.max(cp.hstack(aims))
            case "maximum":
                return cp.maximum(*aims)
            case "minimum":
                return -cp.minimum(*(-aim for aim in aims))
            case "epigraph":
                t = cp.Variable()
                limits += [aim <= t for aim in aims]
                return t
        limits.append(cp.hstack(aims) <= (t := cp.Variable(len(aims))))
        return cp.max(t)


def drawn(seed, whole=False):
    rng, form = np.random.default_rng([23, seed]), FORMS[seed % len(FORMS)]
    size = int(rng.integers(6, 12) if whole else rng.choice([8, 20, 60, 500], p=[0.3, 0.3, 0.3, 0.1]))
    n, matrices = int(rng.integers(4, min(size, 30))), []
    for _ in range(rng.integers(1, 4)):
        rows = rng.standard_normal((size, k := rng.integers(1, 5)))
        if rng.random() < 0.3:
            rows = np.vander(np.linspace(-1, 1, size)[rng.permutation(size)], k, increasing=True)
        matrices.append((rows, rng.choice([0.0, 0.0, 0.5]), 10 ** rng.uniform(-4, 4)))
    even, kinds = np.full((1, size), n / size), rng.choice(KINDS, rng.choice([1, 5]))

    def aims(count):
        found = []
        for rows, prior, unit in (matrices[j] for j in rng.integers(len(matrices), size=count)):
            k = rows.shape[1]
            contrast = np.eye(k)[rng.integers(k)] if rng.random() < 0.5 else rng.standard_normal(k)
            found.append(aim := Aim(rng.choice(kinds), rows, prior, contrast, unit))
            value = aim.values(even)[0]
            aim.size = k if aim.kind == "log_det" else abs(value)
            aim.shift = value - aim.size
        return found

    counts = {"worst": (3, 0), "bounded": (0, 3), "optimised": (1, 2), "worst and bounded": (2, 1), "sum": (3, 0)}[form]
    wanted, bounded = (aims(count and count + (count > 1) * rng.integers(-1, 4)) for count in counts)
    is_priced = form == "bounded" or rng.random() < 0.25
    prices = rng.lognormal(sigma=rng.choice([0.3, 2]), size=size) / n * is_priced
    A = rng.uniform(0, 1, (rng.choice([0, 0, 1, 2]), size)) * rng.choice([-1, 1])
    b = A @ even[0] - 0.1 * rng.random(len(A)) * np.abs(A @ even[0])
    total, cap = None if is_priced and rng.random() < 0.7 else n, 1.0 if whole else rng.choice([1.0, 1.0, np.inf])
    levels, units = rng.uniform(0.7, 1.3, len(bounded)), 10 ** rng.uniform(-5, 5, 2)
    return Case(form, SPELLINGS[rng.integers(5)], wanted, bounded, levels, prices, total, cap, A, b, *units)


def verdict(seed, path):
    """Return "right", "stopped" for a status that admits to it, "false" or "refused", and what was seen."""
    case = drawn(seed, whole := path != "real")
    problem, w = case.declared(True, whole)
    seen = outcome(problem, path, case.currency)
    if whole:
        best = case.scored(np.array(list(itertools.product((0.0, 1.0), repeat=w.size))), 1e-13).min()
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                best = case.declared(False)[0].solve(solver=cp.CLARABEL)
            except cp.SolverError:
                best = case.declared(False)[0].solve(solver=cp.SCS, eps=1e-7, max_iters=20_000)
    seen = f"{case.form}, {case.spelling}: {seen}, against {best}"
    if w.value is None:
        return "right" if best == problem.value or (
            best == np.inf and not problem.status
        ) else "false" if problem.status else "refused", seen
    if problem.status != cp.OPTIMAL:
        return "stopped" if problem.solver_stats.extra_stats["bound"] / case.currency <= best + 1e-4 else "false", seen
    value, size = case.scored(w.value[None], 1e-7)[0], 1 + abs(best)
    is_right = abs(problem.value / case.currency - value) <= 1e-6 * size and abs(value - best) <= 1e-4 * size < np.inf
    return "right" if is_right else "false", f"{seen}; its weights give {value}"
