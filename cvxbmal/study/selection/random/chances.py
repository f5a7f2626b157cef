"""The best chances for one round: optimum allocation, under limits that every draw must meet.

A row that had the chance P so far, and gets q now, has π = P + (1 − P) q in all. The draw adds Σ v (1/π − 1) to a
variance, summed over the table. A candidate that had the chance f of being one stands for 1 / f unlabelled rows, and
so for u = 1 / (f (1 − P)) rows of the table. In π, that is an `Allocation`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from cvxbmal.core.allocation import FEASIBLE, Allocation, Allotment, reciprocal
from cvxbmal.core.arrays import TINY, Bools, Floats
from cvxbmal.core.errors import InfeasibleError, InputError, counted
from cvxbmal.core.feasible.limits import Limits, amount, dense
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.sampling.balance import Balance, BalancedDraw
from cvxbmal.solvers.sampling.cube import is_indicator
from cvxbmal.solvers.sampling.dual_newton import allocate
from cvxbmal.study.estimation.weighting import UNIFORM_SHARE
from cvxbmal.study.selection.random.candidates import Candidates

_MOST_HAD = 0.99
_MOST_RESERVES = 30
_MOST_DENSE = 24


class OutOfReachError(InfeasibleError):
    """The limits can be met, but not together with the bounds on the variances, whose `multipliers` say which."""

    def __init__(self, multipliers: Floats, limits: str) -> None:
        super().__init__("The margins cannot be reached.")
        self.multipliers, self.limits = multipliers, limits


@dataclass(frozen=True)
class Aim:
    """What the chances are for: the least cost with each variance at `most`, or else the least of one variance.

    Attributes:
        V: v for each variance and candidate.
        census: The part of each variance that would be left if every row were labelled.
    """

    V: Floats
    census: Floats
    most: Floats | None = None


@dataclass(frozen=True)
class Optimum:
    """Chances for the candidates.

    Attributes:
        q: Each one's chance in this round, its thinning included.
        value: The aim's variance, or its cost.
        bound: No chances have a smaller value, even with no reserve and no thinning.
        multipliers: Those of the aim's variances.
        thinning_loss: What the efficiency would fall short by with no reserve.
    """

    q: Floats
    value: float
    bound: float
    multipliers: Floats
    draw: BalancedDraw | None = None
    thinning_loss: float = 0.0

    @property
    def efficiency(self) -> float:
        return float(np.clip(self.bound / self.value, 0.0, 1 - 10 * FEASIBLE)) if self.value > 0 else 1.0


@dataclass(frozen=True, eq=False)
class ChanceProblem:
    """The candidates of one round, and what a batch of them must meet.

    Attributes:
        had: P.
        n: The batch's size, if it is fixed.
        cost: Of each candidate, if they differ.
        unthinned: Whether q may pass a candidate's own chance. That shows what the whole table allows, but has no draw.
    """

    candidates: Candidates
    had: Floats
    limits: Limits
    n: int | None
    cost: Floats | None
    unthinned: bool = False
    # What was found before: multipliers to start from, by their number, and the evenest chances, by their reserve.
    _starts: dict[int, Floats] = field(default_factory=dict, init=False)
    _even_chances: dict[bytes, Floats] = field(default_factory=dict, init=False)

    @cached_property
    def _P(self) -> Floats:
        return np.minimum(self.had, _MOST_HAD)

    @cached_property
    def _caps(self) -> Floats:
        return np.ones(len(self.candidates)) if self.unthinned else self.candidates.chances

    @cached_property
    def _u(self) -> Floats:
        return 1 / (self.candidates.chances * (1 - self._P))

    @cached_property
    def _limit_rows(self) -> Any:
        """The batch's size, and then the limits in the user's units."""
        rows = [np.ones((1, len(self.candidates)))]
        if len(self.limits):
            rows.append(
                scipy.sparse.csr_array(self.limits.of_rows(self.candidates.rows).T) * self.limits.scale[:, None]
            )
        return scipy.sparse.vstack([scipy.sparse.csr_array(each) for each in rows], format="csr")

    @cached_property
    def _sides(self) -> tuple[Floats, Floats]:
        lower, upper = (side * self.limits.scale for side in (self.limits.lower, self.limits.upper))
        return np.append(self.n or 1, lower), np.append(self.n or np.inf, upper)

    @cached_property
    def _affordable(self) -> Bools:
        """Which candidates could be in some batch, as far as each budget alone can tell."""
        found, others = np.ones(len(self.candidates), dtype=bool), min((self.n or 1) - 1, len(self.candidates) - 1)
        A, upper = self._limit_rows, self._sides[1]
        for j in np.flatnonzero(np.isfinite(upper) & ~is_indicator(A)):
            costs = A[[j]].toarray()[0]
            least = np.partition(costs, others)[:others].sum() if self.n else np.minimum(costs, 0.0).sum()
            found &= (fits := costs + least <= upper[j] * (1 + 1e-12))
            if np.count_nonzero(fits) <= others:
                cheapest, remedy = np.sort(costs)[: others + 1].sum(), ", or lower n" * bool(others)
                raise InfeasibleError(
                    f"No batch can keep {self.limits.listed([int(j) - 1])}, since the cheapest "
                    f"{counted(others + 1, 'row')} would come to {cheapest:,.6g}: raise it{remedy}."
                )
        return found

    @cached_property
    def balance(self) -> Balance:
        """Costs are held like a budget, if there is none, so that the batch costs what is forecast."""
        A, (lower, upper) = self._limit_rows * self._affordable, self._sides
        if self.cost is None or not is_indicator(A.tocsr()).all():
            return Balance.of(A, lower, upper)
        return Balance.of(
            scipy.sparse.vstack([A, self.cost[None]]), np.append(lower, -np.inf), np.append(upper, np.inf)
        )

    def total(self, q: Floats) -> Floats:
        """Return π."""
        return self._P + (1 - self._P) * q

    def size(self, q: Floats) -> float:
        return float(q @ (1 / self.candidates.chances))

    def spend(self, q: Floats) -> float:
        return self.size(q if self.cost is None else q * self.cost)

    def weights(self, q: Floats) -> Floats:
        """Return what multiplies each candidate's v in the variance that the draws add."""
        total = self.total(q)
        return self._u * np.where(total > 0, reciprocal(total) - 1, 0.0)

    def stands_for(self, q: Floats) -> Floats:
        """Return how many rows of the table each candidate stands for, or 0 if they have no chance at all."""
        return self._u * (self.total(q) > 0)

    @property
    def widest(self) -> Floats:
        """The evenest chances, with no reserve. If n is free, they are as large as the limits allow."""
        return self._even(np.zeros(len(self.balance.lower)))

    def evenest(self) -> Optimum:
        """Return the chances that are as near to equal as the limits allow."""
        return self._with_reserve(lambda reserve: Optimum(self._even(reserve), 0.0, 0.0, np.zeros(0)))

    def best(self, aim: Aim) -> Optimum:
        return self.relaxed(aim) if self.unthinned else self._with_reserve(partial(self.relaxed, aim))

    def relaxed(self, aim: Aim, reserve: Floats | None = None) -> Optimum:
        """Return the best chances whose mean use of each limit leaves this reserve. They keep to the floor."""
        reserve = np.zeros(len(self.balance.lower)) if reserve is None else reserve
        even, n_rows = self._even(reserve), self.size(np.ones(len(self.candidates)))
        if self.n is not None:
            return self._solved(aim, UNIFORM_SHARE * np.minimum(even, self.n / n_rows), even > 0, reserve)
        # The floor depends on the size, which is first found without it. A dear row's is lower.
        found = self._solved(aim, 0 * even, even > 0, reserve)
        size, costs = self.size(found.q), 1.0 if self.cost is None else np.maximum(self.cost, TINY)
        discounts = np.sqrt(np.minimum(self.spend(found.q) / size / costs, 1.0))
        floor = UNIFORM_SHARE * np.minimum(even, size / n_rows * discounts)
        return found if np.all(found.q >= floor) else self._solved(aim, floor, even > 0, reserve)

    def _with_reserve(self, solve: Callable[[Floats], Optimum]) -> Optimum:
        """Raise the reserve until the chances leave all that their draw needs."""
        balance = self.balance
        reserve, is_safe = np.zeros(len(balance.lower)), balance.lower <= self._least_use
        found = unreserved = solve(reserve)
        for _ in range(_MOST_RESERVES):
            draw = balance.prepared(np.clip(found.q / self.candidates.chances, 0.0, 1.0))
            use, needed = balance.A @ draw.chances, draw.reserve * (1 - 1e-6)
            short = (needed > 0) & ((use + needed > balance.upper) | ((use - needed < balance.lower) & ~is_safe))
            if not short.any():
                return replace(found, bound=unreserved.bound, draw=draw, thinning_loss=1 - unreserved.efficiency)
            reserve = np.where(short, np.maximum(draw.reserve, 1.05 * reserve), reserve)
            found = solve(reserve)
        raise self._conflict(short, reserve)

    @cached_property
    def _least_use(self) -> Floats:
        return np.ravel(self.balance.A.minimum(0).sum(axis=1))

    def _even(self, reserve: Floats) -> Floats:
        """Return the chances with the least Σ 1/q. They are 0 just where the limits rule a row out."""
        f, key = self.candidates.chances, reserve.tobytes()
        typical = (self.n or 1) / (1 / f).sum()
        if not len(self.limits) and (self.n is None or typical <= f.min()):
            return self._caps if self.n is None else np.full(len(f), typical)
        if key not in self._even_chances:
            # A small P keeps the sum finite where q must be 0.
            shifted = replace(self, had=np.full(len(f), 1e-3 * typical))
            q = shifted._solved(Aim(np.ones((1, len(f))), np.zeros(1)), 0 * f, self._affordable, reserve).q  # noqa: SLF001
            self._even_chances[key] = q * (q > 1e-7 * typical)
        return self._even_chances[key]

    def _allocation(self, aim: Aim, floor: Floats, cap: Floats, reserve: Floats) -> Allocation:
        balance, u, P, none = self.balance, self._u, self._P, np.zeros(len(floor))
        V, A = aim.V * (u * (self.total(cap) > 0)), balance.A * u
        A = dense(A) if A.shape[0] <= _MOST_DENSE else A.tocsr()
        lower = np.where(balance.lower <= self._least_use, -np.inf, balance.lower + reserve)
        box = A, lower + A @ P, balance.upper - reserve + A @ P, self.total(floor), self.total(cap)
        if aim.most is None:
            return Allocation(V[0], none, V[:0], np.zeros(0), *box, float(aim.census[0] - V.sum()))
        cost, most = u if self.cost is None else u * self.cost, aim.most - aim.census + V.sum(axis=1)
        V = scipy.sparse.csr_array(V) if len(V) > _MOST_DENSE and np.count_nonzero(V) < V.size / 10 else V
        return Allocation(none, cost, V, most, *box, -float(cost @ P))

    def _solved(self, aim: Aim, floor: Floats, is_open: Bools, reserve: Floats) -> Optimum:
        problem = self._allocation(aim, floor, self._caps * is_open, reserve)
        if (crossed := problem.lower > problem.upper).any():
            raise self._conflict(crossed, reserve)
        J = len(problem.most)
        if J not in self._starts and self.n is not None:  # the multiplier of n, if no bound or limit is reached
            price = (np.sqrt(problem.variance * self._u).sum() / problem.upper[0]) ** 2
            self._starts[J] = price * np.eye(len(problem.upper))[0]
        found = allocate(problem, Monitor(), start=self._starts.get(J))
        if found.x is None:
            raise self._failure(problem, found, reserve)
        self._starts[J], bound = found.multipliers, found.bound
        if not self.candidates.is_whole:
            bound = self._allocation(aim, floor, is_open.astype(np.float64), reserve).bound(found.multipliers)
        value = found.value if found.value > 1e-9 * abs(problem.offset) else 0.0  # a census leaves only rounding error
        q = np.where(found.x >= problem.cap, self._caps * is_open, (found.x - self._P) / (1 - self._P))
        return Optimum(np.maximum(q, 0.0), value, bound, found.multipliers[:J] if J else np.ones(1))

    def _failure(self, problem: Allocation, found: Allotment, reserve: Floats) -> InputError:
        if not found.is_infeasible:
            return InfeasibleError(
                "No chances were found that meet the limits, which leave almost no room: loosen them."
            )
        y, J = found.multipliers.copy(), len(problem.most)
        for j in np.flatnonzero(y):  # the proof may do without some of its constraints
            y[j], kept = 0.0, y[j]
            y[j] = 0.0 if problem.refutes(y) else kept
        blamed = y[J:] != 0
        if y[:J].any():
            return OutOfReachError(y[:J], self.limits.listed(np.flatnonzero(blamed[1 : 1 + len(self.limits)])))
        return self._conflict(blamed, reserve)

    def _conflict(self, blamed: Bools, reserve: Floats) -> InfeasibleError:
        limits, own = self.limits, slice(1, 1 + len(self.limits))
        culprits = np.flatnonzero(blamed[own]) if blamed[own].any() else np.arange(len(limits))
        size = f"n={self.n}" if self.n else "at least one row"
        asked = f"{limits.listed(culprits)}{f', with {size}' * bool(blamed[0])}"
        for j in culprits[reserve[own][culprits] > 0].tolist():
            miss = amount(float(f"{reserve[own][j]:.3g}"))
            exact = "Only quotas on two groupings can be met exactly. " * bool(self.balance.counting[own][j])
            return InfeasibleError(
                f"These limits cannot all hold in every random draw: {asked}. {exact}The last rows drawn could miss "
                f"{limits.names[j]} by {miss}. Loosen it by that much, or choose an optimal batch."
            )
        return InfeasibleError(f"No batch can meet these limits together: {asked}. Loosen one of them.")
