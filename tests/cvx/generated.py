"""Seeded priced and whole problems in far-apart units, and a judge of the hybrid's answers that shares no code with it.

The rows are small whole numbers times a unit for each column, so the judge works on a well-conditioned matrix. Its
rivals are every whole point that is allowed, and for real weights Clarabel's answer too, once that has been checked.
"""

import contextlib
import itertools
import warnings
from dataclasses import dataclass
from unittest import mock

import cvxpy as cp
import numpy as np

import cvxbmal as bm
from cvxbmal.cvx.solving import enumeration

CRITERIA = ("log_det", "tr_inv", "lambda_min", "matrix_frac", "phi", "scenarios")
FORMS = (
    *itertools.product(("priced", "cheapest", "budgeted"), CRITERIA),
    ("priced", "cone"),
    ("cheapest", "cone"),
    ("linear", None),
)
SPELLINGS = ("plain", "epigraph", "tied", "several", "block", "complex")
# Whole weights as they are solved at this size, the same with enumeration switched off, and real weights.
PATHS = ("enumerated", "searched", "real")
SOUND = ("right", "stopped")
# The share by which a constraint may be missed: by a rival, and by an answer in whole numbers or in real ones.
STRICT, WHOLE, REAL = 1e-15, 1e-12, 1e-8


@dataclass
class Case:
    """Minimise weight · criterion + prices · w, for A w ≤ b, 0 ≤ w ≤ cap, and perhaps criterion ≤ level."""

    role: str
    criterion: str | None
    whole: bool
    cap: float
    rows: np.ndarray
    units: np.ndarray
    prior: np.ndarray
    contrast: np.ndarray
    prices: np.ndarray
    A: np.ndarray
    b: np.ndarray
    weight: float = 0.0
    level: float = np.inf
    spelling: str = "plain"

    def values(self, points):
        """Return the criterion at each point, in the sign that is to be small. M itself would lose small weights."""
        prior = np.broadcast_to(np.diag(np.sqrt(self.prior)), (len(points), *self.prior.shape * 2))
        roots = np.concatenate([np.sqrt(points)[:, :, None] * self.rows, prior], axis=1)
        size = np.linalg.norm(roots, axis=1)
        size[size == 0] = 1.0
        _, singular, right = np.linalg.svd(roots / size[:, None], full_matrices=False)
        spectrum, vectors = singular**2, right.mT
        kept, vectors = spectrum > 1e-22, vectors / size[:, :, None]
        spectrum, regular = np.where(kept, spectrum, 1.0), kept.all(axis=1)
        if self.criterion == "matrix_frac":
            parts = self.contrast @ vectors
            estimable = np.abs(parts * ~kept).max(axis=1) <= 1e-9 * np.abs(parts).max(axis=1)
            return np.where(estimable, (parts**2 / spectrum * kept).sum(axis=1), np.inf)
        log_det = np.log(spectrum).sum(axis=1) + 2 * np.log(size * self.units).sum(axis=1)
        covariance = (vectors / spectrum[:, None]) @ vectors.mT / np.outer(self.units, self.units)
        if self.criterion in ("lambda_min", "cone"):
            return np.where(regular, -1 / np.linalg.eigvalsh(covariance)[:, -1], 0.0)
        found = {
            "log_det": -log_det,
            "scenarios": -log_det - 2 * np.log1p(points @ self.rows[::-1, 0] ** 2),
            "tr_inv": np.einsum("paa->p", covariance),
            "phi": np.sqrt(np.square(covariance).sum(axis=(1, 2)) / len(self.units)),
        }
        return np.where(regular, found.get(self.criterion, 0.0), np.inf)

    def scored(self, points, share):
        """Return the objective, infinite where a constraint is missed by more than this share, and its terms' size."""
        values = self.values(points) if self.criterion else np.zeros(len(points))
        sizes = np.full(len(points), 3.0) if self.criterion in ("log_det", "scenarios") else np.abs(values)
        allowed = np.all(points @ self.A.T - self.b <= share * (points @ np.abs(self.A.T) + np.abs(self.b)), axis=1)
        if self.role == "cheapest":
            allowed &= np.isfinite(values) & (values <= self.level + 1e3 * share * np.where(values < np.inf, sizes, 0))
        if not self.weight:
            values = sizes = 0.0
        total = self.weight * values + points @ self.prices
        return np.where(allowed, total, np.inf), self.weight * sizes + points @ np.abs(self.prices)

    def points(self):
        return np.array(list(itertools.product(range(2 + (self.cap == 2)), repeat=len(self.rows))), dtype=float)

    def declared(self):
        """Return the problem as a user would write it, in raw units, and its weights."""
        size, k = self.rows.shape
        w = cp.Variable(size, **{("boolean" if self.cap == 1 else "integer") if self.whole else "nonneg": True})
        X, limits = self.rows * self.units, [w >= 0, *([w <= self.cap] if self.cap < np.inf else [])]
        limits += [row @ w <= most for row, most in zip(self.A, self.b, strict=True)]
        if self.spelling == "complex" and self.criterion in ("log_det", "lambda_min"):
            X = X * np.resize([1, 1j], (size, 1))
        M = X.conj().T @ cp.diag(w) @ X + np.diag(self.prior * self.units**2)
        if self.criterion == "cone":
            t = -self.level if self.role == "cheapest" else cp.Variable()
            limits += [each * M >> t * np.eye(k) for each in ((2, 1) if self.spelling == "several" else (1,))]
            return cp.Problem(cp.Minimize(self.prices @ w - self.weight * t), limits), w
        criterion = self._criterion(M, w, limits)
        if self.role == "cheapest":
            return cp.Problem(cp.Minimize(self.prices @ w), [*limits, criterion <= self.level]), w
        if self.spelling == "epigraph" and self.criterion:
            limits.append(criterion <= (t := cp.Variable()))
            criterion = t
        return cp.Problem(cp.Minimize(self.weight * criterion + self.prices @ w), limits), w

    def _criterion(self, M, w, limits):
        """Return the criterion in this case's spelling, where it has that one, and add what that needs to `limits`."""
        identity = np.eye(k := len(self.units))
        if self.spelling == "tied" and self.criterion in ("log_det", "tr_inv", "lambda_min"):
            limits.append((S := cp.Variable((k, k), symmetric=True)) == M)
            M = S
        match self.criterion, self.spelling:
            case "tr_inv", "several":
                return cp.tr_inv(M) / 2 + cp.tr_inv(2 * M)
            case "tr_inv", "block" if self.role != "cheapest":
                Y = cp.Variable((k, k), symmetric=True)
                limits.append(cp.bmat([[M, identity], [identity, Y]]) >> 0)
                return cp.trace(Y)
            case "lambda_min", "block" if not self.prior.any():
                rows = np.column_stack([self.rows * self.units, np.zeros(w.size)])
                return -cp.lambda_sum_smallest(rows.T @ cp.diag(w) @ rows, 2)
        return {
            None: lambda: 0.0,
            "log_det": lambda: -cp.log_det(M),
            "scenarios": lambda: -cp.log_det(M) - 2 * cp.log_det(bm.information(self.rows[::-1, :1], w) + 1),
            "tr_inv": lambda: cp.tr_inv(M),
            "lambda_min": lambda: -cp.lambda_min(M),
            "matrix_frac": lambda: cp.matrix_frac(self.contrast * self.units, M),
            "phi": lambda: bm.phi(M, 2),
        }[self.criterion]()

    def conic_point(self, near):
        """Return Clarabel's weights, in units in which the point `near` is of size 1, or None."""
        size = len(self.rows)
        total = self.scored(near[None], np.inf)[1][0] if self.role != "cheapest" else np.abs(self.prices) @ near
        if not 0 < total < np.inf:
            return None
        reach = np.minimum(min(self.cap, 10 * near.max() or 1.0), total / np.maximum(self.prices, 1e-200))
        for row, most in zip(self.A, self.b, strict=True):
            reach = np.minimum(reach, abs(most) / np.maximum(row, 1e-200)) if row.min() >= 0 else reach
        u = cp.Variable(size, nonneg=True)
        w, terms = cp.multiply(reach, u), np.abs(self.A) @ near + np.abs(self.b) + 1e-200
        limits = [self.A / terms[:, None] @ w <= self.b / terms - 1e-9] if len(self.b) else []
        limits += [u <= np.minimum(self.cap / np.maximum(reach, 1e-200), 1e3)]
        criterion, unit = self._conic_criterion(w, near / 2 + reach / size, limits)
        if self.role == "cheapest":
            limits.append(criterion <= self.level / unit - 1e-7)
        problem = cp.Problem(cp.Minimize(self.weight * unit / total * criterion + self.prices / total @ w), limits)
        try:
            problem.solve(solver=cp.CLARABEL, max_iter=60)
        except cp.SolverError:
            return None
        return None if u.value is None else np.clip(w.value, 0, self.cap)

    def _conic_criterion(self, w, centre, limits):
        """Return the criterion in a unit, and that unit, with the matrix whitened at these weights."""
        if self.criterion is None:
            return 0.0, 1.0
        k, typical = len(self.units), self.rows.T * centre @ self.rows + np.diag(self.prior)
        spectrum, vectors = np.linalg.eigh(typical)
        T = vectors / np.sqrt(np.maximum(spectrum, 1e-14 * spectrum[-1] + 1e-100))
        M = (self.rows @ T).T @ cp.diag(w) @ (self.rows @ T) + T.T * self.prior @ T
        if self.criterion in ("log_det", "scenarios"):
            log_det = cp.log_det(M) + 2 * (np.log(self.units).sum() - np.linalg.slogdet(T)[1])
            return -log_det - (2 * cp.log1p(self.rows[::-1, 0] ** 2 @ w) if self.criterion == "scenarios" else 0), 1.0
        G = self.contrast[None] @ T if self.criterion == "matrix_frac" else T / self.units[:, None]
        unit = np.square(G).sum()
        if self.criterion in ("lambda_min", "cone"):
            limits.append(M >> (t := cp.Variable()) * (G.T @ G / unit))
            return -t, 1 / unit
        Y, G = cp.Variable((len(G), len(G)), symmetric=True), G / np.sqrt(unit)
        limits.append(cp.bmat([[M, G.T], [G, Y]]) >> 0)
        return cp.norm(Y, "fro") / np.sqrt(k) if self.criterion == "phi" else cp.trace(Y), unit


def _prices(rng, size):
    """Alike, tied, with a few far dearer, or spread over twelve orders of magnitude; and in any currency."""
    prices, kind = rng.uniform(1, 10, size).round(2), rng.integers(5)
    if kind == 0:
        prices = rng.integers(1, 4, size).astype(float)
    elif kind in (1, 2):
        prices[rng.choice(size, kind, replace=False)] = 10.0 ** rng.integers(3, 13, kind)
    elif kind == 3:
        prices = 10 ** rng.uniform(0, 12, size)
    return prices * (10.0 ** rng.integers(-9, 4) if rng.random() < 0.4 else 1.0)


def drawn(seed, whole):
    """The forms are taken in turn. Limits are set from one design, which often only just meets them."""
    rng, (role, criterion) = np.random.default_rng([seed, whole]), FORMS[seed % len(FORMS)]
    cap = rng.choice([1, 1, 1, 2 if whole else np.inf])
    size, k = rng.integers(4, 7 if cap == 2 else 11), rng.integers(1, 4)
    rows = np.zeros((size, k))
    while np.linalg.matrix_rank(rows) < k:
        rows = rng.integers(-4, 5, (size, k)) * (rng.random((size, k)) < rng.choice([0.5, 1.0]))
        rows = rows[rng.integers(size, size=size) if rng.random() < 0.3 else np.arange(size)].astype(float)
    units = 10 ** rng.uniform(-6, 6, k) if rng.random() < 0.6 else np.ones(k)
    prior = rng.choice([0.0, 1e-3, 1.0], k) if rng.random() < 0.25 else np.zeros(k)
    contrast = rows[np.abs(rows).sum(axis=1).argmax()] if rng.random() < 0.5 else np.eye(k)[0]
    design, costs, limits = rng.permutation(size) < rng.integers(1, size + 1), _prices(rng, size), []

    def room():
        return rng.choice([0.0, 0.0, 1e-9, 1e-5, rng.random(), rng.random(), -0.01])

    if role == "budgeted" or rng.random() < 0.2:
        spending = costs if role == "budgeted" else _prices(rng, size)
        limits.append((spending, spending @ design * (1 + room())))
    if role == "linear" or rng.random() < 0.4:
        hours = rng.integers(1, 9, size).astype(float)
        limits.append((-hours, -(hours @ design) / (1 + room())))
    for sign in ((), (), (1,), (1, -1))[rng.integers(4)]:
        limits.append((np.full(size, float(sign)), sign * design.sum()))
    if role != "budgeted" and cap < np.inf and rng.random() < 0.15:
        costs[rng.integers(size)] *= rng.choice([0.0, -1.0])
    A, b = np.reshape([row for row, _ in limits], (-1, size)), np.array([most for _, most in limits], dtype=float)
    case = Case(role, criterion, whole, cap, rows, units, prior, contrast, costs * (role != "budgeted"), A, b)
    own, full = case.values(np.array([design, np.ones(size)], dtype=float))
    value, in_logs = own if np.isfinite(own) and own else full, criterion in ("log_det", "scenarios")
    if role == "cheapest":
        case.level = value + room() * (1.0 if in_logs else abs(value) * 0.9)
    elif role != "linear":
        balanced = np.median(np.abs(costs)) * 10 ** rng.uniform(-1, 2) / (1.0 if in_logs else abs(value))
        case.weight = balanced if role == "priced" and rng.random() < 0.8 else 1.0
    case.spelling = SPELLINGS[rng.integers(len(SPELLINGS))]
    return case


def taking(path):
    """Switch enumeration off, if whole weights are to be searched for."""
    return mock.patch.object(enumeration, "MOST_DESIGNS", 0) if path == "searched" else contextlib.nullcontext()


def outcome(problem, path, unit=1):
    """Solve by this path, and return the status with the value in such units, or the refusal."""
    with warnings.catch_warnings(), taking(path):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", bm.ConvergenceWarning)
        try:
            problem.solve(method="hybrid", time_limit=20)
            return f"{problem.status} at {problem.value / unit}"
        except cp.SolverError as error:
            return str(error)


def verdict(seed, path):
    """Return "right", "stopped" for a status that admits to it, "false" or "refused", and what was seen."""
    case = drawn(seed, path != "real")
    problem, w = case.declared()
    points = case.points()
    seen = outcome(problem, path)
    if not case.whole:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rival = case.conic_point(np.ones(w.size) if w.value is None else w.value)
        points = points if rival is None else np.vstack([points, rival])
    best = case.scored(points, STRICT)[0].min()
    seen = f"{case.role} {case.criterion}: {seen}, against {best}"
    if problem.status == cp.UNBOUNDED:
        falls = case.cap == np.inf and case.scored(1e20 * points, STRICT)[0].min() < 1e10 * best < 0
        return "right" if falls else "false", seen
    if w.value is None:
        return "right" if best == np.inf else "refused", seen
    (value,), (size,) = case.scored(w.value[None], WHOLE if case.whole else REAL)
    inside = 0 <= w.value.min() <= w.value.max() <= case.cap and not (case.whole and np.any(w.value % 1))
    claimed = problem.value if problem.status == cp.OPTIMAL else problem.solver_stats.extra_stats["bound"]
    if not (
        inside and np.isfinite(value) and abs(value - problem.value) <= 2e-6 * size and claimed <= best + 2e-6 * size
    ):
        return (
            "false",
            f"{seen}; its weights give {value}, and its bound is {problem.solver_stats.extra_stats['bound']}",
        )
    return "right" if problem.status == cp.OPTIMAL else "stopped", seen
