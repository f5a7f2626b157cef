"""A problem's criterion on its pool: the value of any design, and coordinates in which to improve it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import EPS, Floats, Ints
from cvxbmal.core.criteria.kiefer import Criterion, log_power_mean
from cvxbmal.core.criteria.scenarios import Scenarios
from cvxbmal.core.criteria.whitening import Whitening, whitening_maps
from cvxbmal.core.linalg.information import stacked, times, triangular_root, weighted
from cvxbmal.core.linalg.rank import RowSpace, column_norms, unit_rows
from cvxbmal.core.pools.pool import ScenarioPool
from cvxbmal.core.pools.scans import Rows
from cvxbmal.core.problem import Problem


@dataclass(frozen=True)
class Objective:
    """A problem's criterion, once the pool has been seen to identify its target.

    Attributes:
        G: The target, of rank `target_rank`.
        columns: Independent columns of the pool. Any others add nothing to an estimable target.
        typical: A matrix whose Gram matrix is the information of n typical rows. It spans the pool.
        rows: An even sample of the available rows, and any others that it needs to span the pool.
    """

    problem: Problem
    G: Floats
    target_rank: int
    columns: Ints
    typical: Floats
    rows: Rows

    @property
    def parts(self) -> tuple["Objective", ...]:
        """The objective of each scenario."""
        return (self,)

    def whitening(self, *rows: Floats) -> Whitening:
        """Return coordinates suited to designs made of typical rows and of these (each (m, k))."""
        return self._whitening(triangular_root(self.problem.known, self.typical, *rows), self.columns)

    def of_prior(self, lift: float) -> Whitening | None:
        """Return coordinates in which the known information is I, or None if it is far from full rank.

        Where it lacks a few directions, as a ridge lacks the intercept, they get this share of typical information.
        """
        problem, known = self.problem, self.problem.known
        if not known.any():
            return None
        space = RowSpace.of(triangular_root(known), problem.pool.traits.precision, column_norms(self.typical))
        if (lacking := self.size - space.rank) >= problem.n:
            return None
        if lacking:
            null = space.null / space.scale[:, None]
            known = np.vstack(
                [known, math.sqrt(lift) * triangular_root(self.typical @ null) @ (space.null.T * space.scale)]
            )
        return self._whitening(triangular_root(known), self.columns)

    @property
    def size(self) -> int:
        """The number of parameters that the pool identifies."""
        return len(self.columns)

    @property
    def known_rank(self) -> int:
        """How many directions the prior and the labelled rows identify."""
        return RowSpace.of(self.problem.known, self.problem.pool.traits.precision, column_norms(self.typical)).rank

    def log_value(self, factors: Floats, u: Floats) -> tuple[float, float]:
        """Return log Φ(G M⁻ Gᵀ) for M = known + Σ u_i M_i, and its slack. It is inf if M misses the target.

        The design is whitened by its own QR factor, so no Gram matrix is formed or inverted.
        """
        root = triangular_root(self.problem.known, weighted(factors, u))
        space = RowSpace.of(root, self.problem.pool.traits.precision, column_norms(self.typical))
        if space.rank < self.target_rank or not space.contains(self.G):
            return math.inf, 0.0
        whitening = self._whitening(root, space.columns)
        return whitening.criterion.at(np.eye(space.rank)).log_value, whitening.slack

    def _whitening(self, root: Floats, columns: Ints) -> Whitening:
        problem, k = self.problem, root.shape[1]
        T, inverse = whitening_maps(root, columns)
        K = times(self.G, T)
        # Errors in rows and in the target grow with the condition number; those in a prior, which
        # arrives as a Gram matrix, grow with its square.
        condition = float(np.linalg.norm(column_norms(root)[:, None] * T))
        if problem.p < 1 and len(K) == self.target_rank < len(columns):
            condition += float(np.linalg.cond(unit_rows(K)))
        prior_condition = float(np.square(problem.prior_scale[:, None] * T).sum())
        slack = EPS * (256 + 4 * math.sqrt(k) * condition + 8 * k * prior_condition)
        slack += problem.pool.traits.slack + 2 * problem.pool.traits.error * condition / math.sqrt(len(columns))
        return Whitening(T, inverse, Criterion.of(problem.p, K, self.target_rank), times(problem.known, T), slack)


@dataclass(frozen=True)
class ScenarioObjective(Objective):
    """The objectives of several scenarios. The inherited fields are those of the one with most parameters."""

    pool: ScenarioPool
    scenarios: tuple[Objective, ...]

    @staticmethod
    def across(problem: Problem, parts: Sequence[Objective], rows: Rows) -> "ScenarioObjective":
        assert isinstance(problem.pool, ScenarioPool)
        lead = max(parts, key=lambda part: part.size)
        return ScenarioObjective(
            problem, lead.G, lead.target_rank, lead.columns, lead.typical, rows, problem.pool, (*parts,)
        )

    @property
    def parts(self) -> tuple[Objective, ...]:
        return self.scenarios

    def whitening(self, *rows: Floats) -> Whitening:
        found = [part.whitening(*(each[:, self.pool.columns(s)] for each in rows)) for s, part in enumerate(self.parts)]
        return Whitening(
            T=stacked([each.T for each in found]),
            inverse=stacked([each.inverse for each in found]),
            criterion=Scenarios.across([each.criterion for each in found], self.pool.weights),
            known=stacked([each.known for each in found]),
            slack=max(each.slack for each in found),
        )

    def of_prior(self, lift: float) -> None:
        return None

    def log_value(self, factors: Floats, u: Floats) -> tuple[float, float]:
        found = [part.log_value(factors[..., self.pool.columns(s)], u) for s, part in enumerate(self.parts)]
        logs, slacks = np.transpose(found)
        if np.isinf(logs).any():
            return math.inf, 0.0
        return float(log_power_mean(logs, self.problem.p, self.pool.weights)), float(slacks.max())
