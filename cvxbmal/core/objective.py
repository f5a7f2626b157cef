"""A problem's criterion on its pool: the value of any design, and coordinates in which to improve it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cvxbmal.core.arrays import EPS, Floats, Ints
from cvxbmal.core.criteria.kiefer import Criterion, log_power_mean
from cvxbmal.core.criteria.largest import LargestVariance
from cvxbmal.core.criteria.scenarios import Scenarios
from cvxbmal.core.criteria.whitening import Whitening, whitening_maps
from cvxbmal.core.linalg.information import flat, stacked, times, triangular_root, weighted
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
        worst: If the criterion is the largest of some variances tr(F_j M⁻¹ F_jᵀ), their F (J, r, k). G spans them.
    """

    problem: Problem
    G: Floats
    target_rank: int
    columns: Ints
    typical: Floats
    rows: Rows
    worst: Floats | None = field(default=None, kw_only=True)

    @property
    def parts(self) -> tuple["Objective", ...]:
        """The objective of each scenario."""
        return (self,)

    def split(self, factors: Floats) -> list[Floats]:
        """Return each scenario's part of some rows."""
        return [factors]

    def of_worst(self, worst: Sequence[Floats]) -> "Objective":
        """Return the objective that is the largest of these variances, which are given for each scenario."""
        return replace(self, worst=worst[0])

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
        """Return log Φ(G M⁻ Gᵀ) for M = known + Σ u_i M_i, and its slack. It is inf if M misses the target."""
        if (whitening := self.design_whitening(factors, u)) is None:
            return math.inf, 0.0
        return whitening.criterion.at(whitening.criterion.identity()).log_value, whitening.slack

    def design_whitening(self, factors: Floats, u: Floats) -> Whitening | None:
        """Return coordinates in which one scenario's M is the identity, or None if it misses the target.

        The design is whitened by its own QR factor, so no Gram matrix is formed or inverted.
        """
        root = triangular_root(self.problem.known, weighted(factors, u))
        space = RowSpace.of(root, self.problem.pool.traits.precision, column_norms(self.typical))
        if space.rank < self.target_rank or not space.contains(self.G):
            return None
        return self._whitening(root, space.columns)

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
        if self.worst is None:
            criterion = Criterion.of(problem.p, K, self.target_rank)
        else:
            criterion = LargestVariance(math.inf, flat(self.worst) @ T, r=self.worst.shape[1], rank=self.target_rank)
        return Whitening(T, inverse, criterion, times(problem.known, T), slack)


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

    def split(self, factors: Floats) -> list[Floats]:
        return [factors[:, : pool.shape[1], self.pool.columns(s)] for s, pool in enumerate(self.pool.pools)]

    def of_worst(self, worst: Sequence[Floats]) -> Objective:
        return replace(self, scenarios=tuple(part.of_worst([F]) for part, F in zip(self.parts, worst, strict=True)))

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
        found = [part.log_value(own, u) for part, own in zip(self.parts, self.split(factors), strict=True)]
        logs, slacks = np.transpose(found)
        if np.isinf(logs).any():
            return math.inf, 0.0
        return float(log_power_mean(logs, self.problem.p, self.pool.weights)), float(slacks.max())
