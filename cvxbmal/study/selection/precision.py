"""The cheapest rows after which each interval is within its margin, if the model holds.

An interval reaches t √(φ gᵀM⁻¹g), so a margin is a bound on a variance. Two things stand in the way of one solve.

Student's t depends on the size of the batch, which is the answer. A batch of at least m rows, found with the t of m, is
sure to do. Any range of sizes is bounded by a solve with the t of its largest, and ranges are split until they hold
nothing cheaper.

Earlier labels give φ, or the coefficients that M depends on, only roughly. So the variances are multiplied by an
allowance, such that four studies in five meet their margins. The lower bound is for that same allowance.
"""

import bisect
import heapq
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InfeasibleError, InputError, floor_to, listing
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.linalg.information import flat, information, triangular_root
from cvxbmal.models.cumulative import Cumulative
from cvxbmal.solvers.cheapest import Cheapest, UnreachableError, cheapest_sample
from cvxbmal.study.estimation.inference import Inference
from cvxbmal.study.estimation.intervals import reaches
from cvxbmal.study.sample.design import is_weighted
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.random.targets import SUCCESS
from cvxbmal.study.selection.request import Request

# The allowance for coefficients is found from so many guesses, on at most so many rows. None is larger than the last.
_GUESSES, _MOST_ROWS, _MOST_ALLOWANCE = 200, 2000, 4.0
# A fit needs every coefficient. One with no margin gets at least this share of a typical row's information.
_LEAST_INFORMATION = 1e-6
# These only tune speed. So many sizes are tried for a first batch, and so many ranges while it may be this much dear.
_MOST_SIZES, _MOST_RANGES, _NEAR_ENOUGH = 12, 8, 5e-3


@dataclass(frozen=True)
class Precise:
    """Rows that meet the margins, a lower bound on the cost of any that do over theirs, and each term's forecast."""

    rows: Ints
    efficiency: float
    errors: pd.Series
    margins: pd.Series
    notes: list[str]


def cheapest_rows(
    sample: Sample, plan: Plan, request: Request, limits: Limits, margins: dict[int, float], so_far: Inference | None
) -> Precise:
    if is_weighted(sample, then_optimal=1):
        raise InputError(
            "An earlier batch was robust, so `fit` would give an optimal one no weight: pass robust=True (--robust)."
        )
    if sample.clusters is not None:
        raise InputError(
            "An optimal batch meets a margin only if rows are independent. With clusters, pass robust=True (--robust)."
        )
    if so_far is not None and request.coefficients is not None:
        model = replace(plan.model, dispersion=so_far.estimate.model.dispersion or plan.model.dispersion)
        plan = replace(plan, table=replace(plan.table, model=model))
    terms, wanted = np.array(list(margins)), np.array(list(margins.values()))
    search = _Search(plan, request, limits, terms, wanted, must_add=so_far is not None and request.existing is None)
    try:
        first = search.solve(search.most_rows, search.least_rows)
        allowance = search.allowance_for(first, _spare_labels(sample, request, so_far), so_far is not None)
        is_cautious = 1 < allowance < _MOST_ALLOWANCE
        try:
            best = (chosen := replace(search, allowance=allowance)).best(first)
        except InputError:
            if allowance == 1:
                raise
            best, is_cautious = (chosen := search).best(first), False
    except UnreachableError as error:
        raise search.refusal(error) from None
    found, efficiency = best
    notes = list(plan.notes)
    if is_cautious:
        notes.append(
            f"The labels so far are uncertain, so the batch allows for variances {allowance:.3g} times as large as "
            "they suggest. Then four studies in five are forecast to meet the margins."
        )
    elif allowance > 1:
        notes.append("The batch cannot allow for all the uncertainty of the labels so far: expect another round.")
    if so_far and so_far.estimate.influence and not (so_far.fit.weighted or plan.about_table or search.has_dispersion):
        notes.append("The labels so far vary more than the model allows, so `fit` will give wider intervals.")
    if request.exact and efficiency < 1:
        notes.append("There is no exact search for a margin. The efficiency says how much cheaper a batch could be.")
    if not len(found.indices):
        notes.append("The runs already made meet the margins, so the batch is empty.")
    errors = plan.standard_errors(flat(plan.pool.take(found.indices)))
    return Precise(found.indices, efficiency, errors, chosen.margins(found.indices), notes)


def _spare_labels(sample: Sample, request: Request, so_far: Inference | None) -> int:
    """Return the degrees of freedom of the dispersion, or 0 if that was given."""
    X = sample.matrix.whitened(sample.labelled.X)[:, : len(sample.matrix.names)]
    return len(X) - int(np.linalg.matrix_rank(X)) if len(X) and (so_far or request.sd is None) else 0


@dataclass(frozen=True, eq=False)
class _Search:
    """The `terms` are places in the model, each with the margin that is `wanted`.

    Attributes:
        must_add: Whether a fit to the labels so far was seen to miss a margin.
    """

    plan: Plan
    request: Request
    limits: Limits
    terms: Ints
    wanted: Floats
    must_add: bool
    allowance: float = 1.0

    @property
    def has_dispersion(self) -> bool:
        return self.plan.model.family.has_dispersion

    @property
    def least_rows(self) -> int:
        """A dispersion needs one residual."""
        return max(int(self.must_add), (len(self.plan.model.theta) + 1 - len(self.plan.X)) * self.has_dispersion)

    @cached_property
    def _caps(self) -> Floats:
        return self.plan.problem(1).all_caps()

    @property
    def most_rows(self) -> float:
        return float(min(self._caps.sum(), 1e9))

    def _factor(self, n: float) -> float:
        """Return what turns a standard error into a margin, after n more rows."""
        spare = max(len(self.plan.X) + n - len(self.plan.model.theta), 1) if self.has_dispersion else np.inf
        return float(reaches(np.zeros(1), np.full(1, self.allowance), spare, None)[0][0])

    def margins(self, rows: Ints) -> pd.Series:
        """With several guesses at the coefficients, each term's is its widest."""
        errors = [each.standard_errors(flat(each.pool.take(rows))) for each in self.plan.scenarios]
        return self._factor(len(rows)) * pd.concat(errors, axis=1).max(axis=1)

    def _bounds(self, n: float) -> Floats:
        """Return the most that each gᵀM⁻¹g may be, in each scenario."""
        own = np.square(self.wanted * (1 - 1e-9) / self._factor(n)) / self.plan.model.dispersion
        return np.array([own + each.census[self.terms] for each in self.plan.scenarios])

    def solve(self, n: float, least: int, most: float = math.inf) -> Cheapest:
        """Return the cheapest batch of a size between these two that meets the margins, if its t is that of n rows."""
        plan, k, request = self.plan, len(self.plan.model.theta), self.request
        sizes = [scipy.optimize.LinearConstraint(np.ones((1, len(plan.pool))), least, most)]
        constraints = [*self.limits.sources, *sizes * (least > 0 or most < math.inf)]

        def cheapest(G: Floats, bounds: Floats) -> Cheapest:
            problem = replace(plan, criterion="D", G=None).problem(1)
            return cheapest_sample(problem, constraints, G, bounds, request.cost, request.seed, plan.table.monitor)

        found = cheapest(G := np.eye(k)[self.terms], bounds := self._bounds(n))
        if np.isfinite(self.margins(found.indices)).all():
            return found
        loose = np.full((len(bounds), k), 1 / _LEAST_INFORMATION)
        return replace(cheapest(np.vstack([G, plan.table.average]), np.hstack([bounds, loose])), bound=found.bound)

    def best(self, first: Cheapest) -> tuple[Cheapest, float]:
        """Return the batch and its efficiency, given the `first` one, which had the least t and no allowance."""
        if self._meets(first):
            return first, first.efficiency
        if not self.has_dispersion:
            return (found := self.solve(math.inf, self.least_rows)), found.efficiency
        best, settled = self._some_batch(self.size_like(first)), math.inf
        ranges = [(first.bound, self.least_rows, int(self.most_rows))]
        for _ in range(_MOST_RANGES):
            if not ranges or ranges[0][0] >= (1 - _NEAR_ENOUGH) * best.cost or self.plan.table.monitor.out_of_time:
                break
            bound, least, most = heapq.heappop(ranges)
            if least > (most := min(most, affordable := self._most_rows_for_less(best.cost))):
                continue
            try:
                found = self.solve(most, least, most if most < affordable else math.inf)
            except InputError as error:  # unless it is infeasible, nothing was proved
                settled = settled if isinstance(error, InfeasibleError) else min(settled, bound)
                continue
            bound, n = max(bound, found.bound), len(found.indices)
            if self._meets(found):
                best, settled = min(best, found, key=lambda each: each.cost), min(settled, bound)
            else:
                middle = len(best.indices) if n <= len(best.indices) < most else 2 * n * most // (n + most)
                heapq.heappush(ranges, (bound, least, middle))
                heapq.heappush(ranges, (bound, middle + 1, most))
        bound = min(best.cost, settled, *(each[0] for each in ranges))
        return best, bound / best.cost if best.cost else 1.0

    def _meets(self, found: Cheapest) -> bool:
        return bool(np.all(self.margins(found.indices).to_numpy()[self.terms] <= self.wanted))

    def _some_batch(self, size: int) -> Cheapest:
        """Too small a size has too large a t, and too large a size breaks a limit."""
        low, high = self.least_rows, int(self.most_rows)
        for _ in range(_MOST_SIZES):
            try:
                return self.solve(size, size)
            except InputError as error:
                is_large = isinstance(error, InfeasibleError) and not isinstance(error, UnreachableError)
                low, high = (low, size - 1) if is_large else (size + 1, high)
            if low > high:
                break
            size = min((low + high + 1) // 2, 2 * size + 1)
        raise InputError("No batch was found that meets the margins: widen them, or allow more rows or repeats.")

    def _most_rows_for_less(self, cost: float) -> int:
        if (costs := self.request.cost) is None:
            return round(cost) - 1
        order = np.argsort(costs)
        prices, caps = costs[order], np.minimum(self._caps[order], 1e9)
        left = cost * (1 + 1e-9) - np.append(0.0, np.cumsum(prices * caps)[:-1])
        return int(np.where(prices > 0, np.clip(left // np.where(prices > 0, prices, 1), 0, caps), caps).sum())

    def _typical(self, found: Cheapest) -> Floats:
        """Return the root of the mean information of its rows."""
        rows = found.indices
        return (
            triangular_root(flat(self.plan.pool.take(rows))) / math.sqrt(len(rows))
            if len(rows)
            else self.plan.table.average
        )

    def size_like(self, found: Cheapest) -> int:
        """Return how many rows like these would meet the margins."""
        root = self._typical(found)

        def meets(n: int) -> bool:
            errors = self.plan.standard_errors(math.sqrt(n) * root).to_numpy()[self.terms]
            return bool(np.all(self._factor(n) * errors <= self.wanted))

        return bisect.bisect_left(range(int(self.most_rows)), True, self.least_rows, key=meets)

    def allowance_for(self, first: Cheapest, spare: int, is_fitted: bool) -> float:
        """The allowance and the size each depend on the other, and a few turns settle them."""
        plan, allowance = self.plan, 1.0
        is_guessed = plan.model.family.is_local and is_fitted and self.request.coefficients is None and not plan.guesses
        for _ in range(3 if is_guessed or (self.has_dispersion and spare) else 0):
            n = max(replace(self, allowance=allowance).size_like(first), 1)
            if is_guessed:
                allowance = self._for_coefficients(first, n)
            else:  # the new residuals' mean square, over the old ones', has the F distribution
                added = max(len(plan.used) + n - len(plan.model.theta) - spare, 1)
                allowance = (spare + added * float(scipy.special.fdtri(added, spare, SUCCESS))) / (spare + added)
            allowance = min(max(allowance, 1.0), _MOST_ALLOWANCE)
        return allowance

    def _for_coefficients(self, found: Cheapest, n: int) -> float:
        """Return how much larger the worst variance may prove, as the estimate moves with n rows like these."""
        plan, rng = self.plan, np.random.default_rng(self.request.seed)
        family, P = plan.model.family, plan.model.family.parameter_map(plan.matrix.whitener)
        old, new = (X[rng.permutation(len(X))[:_MOST_ROWS]] for X in (plan.X, plan.matrix.take(found.indices)))
        counts = np.repeat([len(plan.X) / len(old), n / max(len(new), 1)], [len(old), len(new)])
        X, bounds = np.vstack([old, new]), self._bounds(n)[0]

        def covariance(theta: Floats) -> Floats:
            M = information(replace(plan.model, theta=theta).factors(X) @ P, counts)
            return np.linalg.inv(M + 1e-12 * np.trace(M) * np.eye(len(M)))

        def worst(theta: Floats) -> float:
            if isinstance(family, Cumulative):
                theta[len(plan.matrix.names) - 1 :].sort()
            return float(np.max(np.vecdot(P @ covariance(theta), P)[self.terms] / bounds))

        now = np.linalg.pinv((plan.known @ P).T @ (plan.known @ P))
        values, vectors = np.linalg.eigh(now - covariance(plan.model.theta))
        steps = rng.standard_normal((_GUESSES // 2, len(P))) @ (P @ vectors * np.sqrt(np.maximum(values, 0.0))).T
        ratios = [worst(plan.model.theta + step) for step in np.vstack([steps, -steps])]
        return float(np.quantile(ratios, SUCCESS)) / worst(plan.model.theta.copy())

    def refusal(self, error: UnreachableError) -> InputError:
        which = [j for j in error.which if j < len(self.terms)] or list(range(len(self.terms)))
        named = listing([f"{self.wanted[j]:g} on {self.plan.model.names[self.terms[j]]!r}" for j in which], most=4)
        subject = f"A margin of {named}" if len(which) == 1 else f"Together, the margins of {named}"
        wider = f"at least {floor_to(math.sqrt(error.factor), 2):g} times as wide" if error.factor > 1.021 else "wider"
        remedies = [f"ask for {'one' if len(which) == 1 else 'some'} {wider}"]
        remedies += ["loosen the limits"] * bool(self.limits) + ["allow more repeats"] * (self.most_rows < 1e9)
        within = "within the limits" if self.limits else "even with every row"
        return InputError(f"{subject} cannot be reached, {within}: {', or '.join(remedies)}.")
