"""What the checks look at. Each piece is computed when first wanted, or raises `Skip` with the reason."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import Any, TypeVar

import numpy as np

from cvxbmal.api import solve_with
from cvxbmal.core.arrays import Floats
from cvxbmal.core.criteria.whitening import Whitening
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.linalg.information import weighted
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.pools.scans import all_sensitivities
from cvxbmal.core.problem import Problem
from cvxbmal.core.results import Solution
from cvxbmal.geometry import Ellipsoid
from cvxbmal.solvers.aims.largest import with_worse_rows
from cvxbmal.solvers.published import algorithms
from cvxbmal.solvers.relaxed.certify import certify
from cvxbmal.solvers.relaxed.enclosing import Points

Result = TypeVar("Result")
History = tuple[algorithms.Iteration, ...]

_TOL = 1e-8
_MOST_CONIC_ENTRIES = 4e5
_MOST_PAPER_ENTRIES = 2e6
_CONIC_SECONDS = 60
_MOST_LISTED_ROWS = 100_000


class Skip(Exception):
    """The check does not apply, or is too large to run."""


class Evidence:
    """The weights under audit, which are the hybrid's unless given, and what other solvers make of the problem."""

    def __init__(self, problem: Problem, u: Floats | None, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        self.hybrid = solve_with("hybrid", problem, _TOL, monitor)
        self.objective = self.hybrid.objective
        self.given = self.hybrid.all_weights() if u is None else u
        self.u = np.maximum(self.given, 0.0)
        self.open = problem.available()
        self.solutions: dict[str, Solution | Skip] = {}
        self.forms: dict[str, Any] = {}
        self.allocations: dict[str, list[Any]] = {}

    @cached_property
    def whitening(self) -> Whitening:
        return self.objective.whitening(weighted(self.hybrid.rows.factors, self.hybrid.u))

    def information(self, u: Floats) -> Floats:
        """Return M for these N weights, in the whitening's coordinates."""
        support = np.flatnonzero(u)
        factors = self.whitening.whiten(self.problem.pool.take(support))
        return self.whitening.prior + self.whitening.criterion.information(factors, u[support])

    @cached_property
    def M(self) -> Floats:
        return self.information(self.u)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether φ is a gradient that can be computed: p is moderate, and M is well away from singular."""
        return bool(self.problem.p <= 100 and self.whitening.criterion.least_information(self.M) > 1e-5)

    def require_smooth(self) -> None:
        if not self.is_smooth:
            raise Skip("Φ has no usable gradient at E or G, at a very large p or at a singular M")

    @cached_property
    def audited(self) -> Solution:
        """The certificate of the weights. Where there is no gradient, the hybrid's dual matrix stands in."""
        duals = [] if self.is_smooth else [self.hybrid.B]
        support = np.flatnonzero(self.u)
        objective = with_worse_rows(self.objective, self.problem.pool.take(support), self.u[support], self.monitor)
        return certify(objective, self.u, _TOL, self.monitor, duals=duals, gradient=self.is_smooth)

    @cached_property
    def phi(self) -> Floats:
        """The paper's φ_p divided by nΦ, for every row."""
        return all_sensitivities(self.problem.pool, self.audited.B)

    @cached_property
    def region(self) -> CappedSimplex:
        return self.problem.region(self.open)

    @cached_property
    def scores(self) -> Floats:
        """φ less what the limits charge, for the `open` rows."""
        return self.region.shifted(self.phi[self.open], self.audited.multipliers)

    @cached_property
    def enumerated(self) -> float:
        """The log value of the best of all samples."""
        problem, n, m = self.problem, round(self.problem.n), len(self.open)
        if n != problem.n:
            raise Skip("n is not a whole number")
        once = problem.caps is None
        places = m if once else m + n - 1
        if min(n, places - n) > 20 or math.comb(places, n) * n > _MOST_LISTED_ROWS:
            raise Skip("there are too many samples to list")
        factors, listing = problem.pool.take(self.open), combinations if once else combinations_with_replacement
        objective = self.objective
        if problem.name == "G":
            objective = objective.of_worst(objective.split(problem.pool.take(np.arange(len(problem.pool)))))
        best = min(
            (
                objective.log_value(factors[sample], np.ones(n))[0]
                for sample in map(list, listing(range(m), n))
                if np.all(np.bincount(sample, minlength=m) <= self.region.caps)
                and not problem.limits.broken(self.open[sample]).any()
            ),
            default=math.inf,
        )
        if math.isinf(best):
            raise Skip("no sample of n rows identifies the target")
        return best

    def solution(self, solver: str) -> Solution:
        """Return the answer of "paper", "clarabel" or "scs"."""
        if solver not in self.solutions:
            try:
                self.solutions[solver] = self.algorithm3[0] if solver == "paper" else self._reference(solver)
            except Skip as skip:
                self.solutions[solver] = skip
        if isinstance(found := self.solutions[solver], Skip):
            raise found
        return found

    def _reference(self, solver: str) -> Solution:
        return self.conic(lambda monitor: solve_with(solver, self.problem, _TOL, monitor))

    @cached_property
    def algorithm2(self) -> tuple[Solution, History]:
        return self._published(None)

    @cached_property
    def algorithm3(self) -> tuple[Solution, History]:
        return self._published(algorithms.Boost(v0=1e-2))

    def _published(self, boost: algorithms.Boost | None) -> tuple[Solution, History]:
        if math.isinf(self.problem.p):
            raise Skip("the paper's algorithms leave out E and G")
        if self.problem.limits:
            raise Skip("the paper's algorithms take no constraints")
        if math.prod(self.problem.pool.shape) > _MOST_PAPER_ENTRIES:
            raise Skip("the pool is too large to run the published algorithm on")
        if self.whitening.criterion.least_information(self.information(self.hybrid.all_weights())) < 1e-5:
            raise Skip("the best M is singular, and the paper assumes that it is not")
        return algorithms.run(self.problem, 10 * _TOL, self.monitor, boost=boost)

    @cached_property
    def uncapped(self) -> tuple[Solution, Solution]:
        """The best weights for D and for G with no caps, which sum to 1."""
        problem = self.problem
        if problem.name not in ("D", "G") or problem.target is not None or problem.known.any() or problem.limits:
            raise Skip("it is stated for criteria D and G, with no target, prior or constraints")
        if problem.scenarios or len(problem.unavailable):
            raise Skip("it is stated for one model, and all of its rows")
        d, g = (solve_with("hybrid", Problem.of(problem.pool, 1, name), _TOL, self.monitor) for name in "DG")
        return d, g

    def require_plain_d(self) -> None:
        problem = self.problem
        if problem.p != 0 or problem.target is not None or problem.known.any() or problem.limits:
            raise Skip("it is stated for criterion D, with no target, prior or constraints")
        if problem.scenarios:
            raise Skip("it is stated for one model")
        if problem.caps is not None:
            raise Skip("it is stated for rows that are used at most once")

    @cached_property
    def rows(self) -> Floats:
        """The whole pool, whitened so that Σ α is near 1 at the optimum of P2."""
        self.require_plain_d()
        self._require_small()
        return self.whitening.whiten(self.problem.pool.take(self.open)) * math.sqrt(self.problem.n)

    @cached_property
    def hard(self) -> Ellipsoid:
        """D1 on `rows`, from Clarabel."""
        return self._ellipsoid(None)

    @cached_property
    def soft(self) -> Ellipsoid:
        """D2 on `rows`, from Clarabel, at the penalty that Theorem 2 gives for this n."""
        self.require_plain_d()
        if self.hybrid.threshold <= 0:
            raise Skip("n is more than the number of rows that are not all zero")
        return self._ellipsoid(self.hybrid.threshold)

    def _ellipsoid(self, penalty: float | None) -> Ellipsoid:
        points = Points(Pool(self.rows), free=False)
        from cvxbmal.cvx.ellipsoids import solve_dual

        W, alpha, xi, _ = self.conic(lambda monitor: solve_dual(points, penalty, "clarabel", monitor))
        return Ellipsoid(W, alpha, xi, penalty)

    def _require_small(self) -> None:
        n_rows, sizes = len(self.problem.pool), [part.pool.shape[2] for part in self.problem.parts]
        if n_rows * sum(k * (k + 1) / 2 for k in sizes) > _MOST_CONIC_ENTRIES or max(sizes) > 25 or n_rows > 20_000:
            raise Skip("the pool is too large for a conic solver to finish soon")

    def conic(self, work: Callable[[Monitor], Result]) -> Result:
        self._require_small()
        from cvxbmal.cvx.conic import SolverError

        try:
            return work(Monitor(_CONIC_SECONDS, self.monitor.report))
        except SolverError:
            raise Skip("the conic solver found no solution") from None
