"""A random batch from start to finish: thin the table, find the chances, draw, and forecast."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pandas as pd
import scipy

from cvxbmal.core.arrays import Bools, Floats, Ints, skipping
from cvxbmal.core.errors import InfeasibleError, InputError, counted
from cvxbmal.core.feasible.limits import Limits, amount
from cvxbmal.core.monitor import Monitor
from cvxbmal.study.estimation.clusters import Clustering
from cvxbmal.study.estimation.inference import Inference, inference_so_far
from cvxbmal.study.estimation.weighting import design_of
from cvxbmal.study.fitting.targets import target_of
from cvxbmal.study.prediction.importance import importance
from cvxbmal.study.prediction.residuals import ResidualRatio, residual_ratio
from cvxbmal.study.sample.design import Design
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.clustering import clustering_in
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.random.candidates import Candidates, Thinning, boosts_for
from cvxbmal.study.selection.random.chances import Aim, ChanceProblem, Optimum, OutOfReachError
from cvxbmal.study.selection.random.margins import Forecast, MarginSearch
from cvxbmal.study.selection.random.variances import Calibration
from cvxbmal.study.selection.request import Request

# A table is thinned to so many candidates, and so many for each row of the batch. An assistant is too slow to consult
# in the scan, so it gets more to choose among.
_LEAST_CANDIDATES, _CANDIDATES_PER_ROW, _MORE_IF_ASSISTED = 50_000, 16, 3
# If thinning costs more than this share of the efficiency, there are more candidates.
_THINNING_LOSS, _ASSISTED_LOSS = 1e-3, 0.02
# Limits that cannot be met on so many candidates are taken to conflict.
_MOST_TRIED = 1_000_000
_NOTABLE_RESERVE = 0.05

Found = TypeVar("Found")


@dataclass(frozen=True)
class RandomBatch:
    """Rows drawn at random, in order, with their chances.

    Attributes:
        binding: Which limits the chances reach, with their reserve.
        errors: The forecast standard errors, and `margins` the forecast reach of each interval.
        scales: How many times the model's own variance a simple random sample would have, for each coefficient.
        search: How it was found, if it is for a margin.
    """

    rows: Ints
    probabilities: Floats
    notes: list[str] = field(default_factory=list)
    binding: Bools | None = None
    efficiency: float | None = None
    errors: pd.Series | None = None
    margins: pd.Series | None = None
    scales: Floats | float = 1.0
    search: MarginSearch | None = None
    is_assisted: bool = False


def pilot(sample: Sample, request: Request, limits: Limits, rng: np.random.Generator) -> RandomBatch:
    """Draw with chances that are as near to equal as the limits allow, unless known responses are to guide it."""
    sizes = None if sample.costly is None or request.kind == "pilot" else sample.costly.boosts
    if request.n is not None and not len(limits) and sizes is None:
        rows = skipping(np.sort(rng.choice(sample.n_unlabelled, request.n, replace=False)), sample.unavailable)
        return RandomBatch(rows, np.full(request.n, request.n / sample.n_unlabelled))

    def solve(candidates: Candidates) -> tuple[ChanceProblem, Optimum, None]:
        problem = ChanceProblem(candidates, np.zeros(len(candidates)), limits, request.n, None)
        if sizes is None:
            return problem, problem.evenest(), None
        return problem, problem.best(Aim(sizes[None, candidates.rows] ** 2, np.zeros(1))), None

    thinning = Thinning(sample, lambda X: np.ones(len(X)), 0, boosts_for(limits, None, sizes), Monitor())
    problem, optimum, _ = _on_enough(thinning, _count(request.n or 0), solve, rng)
    return _drawn(problem, optimum, rng.permutation(len(problem.candidates)), rng)


@dataclass(frozen=True, eq=False)
class RobustDraw:
    """A draw with the chances that are best for a plan: for its criterion, or for `margins` on some coefficients.

    Attributes:
        weighted_fit: That of the labels so far, if it has been made already.
    """

    sample: Sample
    plan: Plan
    request: Request
    limits: Limits
    margins: dict[int, float]
    weighted_fit: Inference | None = None

    @cached_property
    def _design(self) -> Design:
        return design_of(self.sample, self.plan.table.monitor, by_chances=True)

    @cached_property
    def _is_calibrated(self) -> bool:
        return bool(self.margins) or self.sample.response.name == "mean"

    @cached_property
    def _terms(self) -> Ints:
        """The coefficients whose variances are the aim, if it is calibrated."""
        if self.margins:
            return np.array(list(self.margins))
        return np.arange(len(self.plan.model.theta)) if self.plan.G is None else np.flatnonzero(self.plan.G.any(axis=0))

    @cached_property
    def _inverse(self) -> Floats:
        if not np.isfinite(found := self.plan.table.inverse()).all():
            raise InputError("At these coefficients the table holds no information on part of the model: check them.")
        return found

    @cached_property
    def _sensitivity_matrix(self) -> Floats:
        """B such that ‖F B‖² is a row's part in the aim, with a mean of 1. For a margin it is only a first guess."""
        if not self._is_calibrated:
            return self.plan.sensitivity_matrix
        B = self._inverse[:, self._terms] / np.array(list(self.margins.values()) or [1.0])
        return B / np.linalg.norm(self.plan.table.average @ B)

    @cached_property
    def _assistance(self) -> ResidualRatio | str | None:
        """A calibration sets each coefficient's scale, so the ratio is then that of criterion A, whatever the aim."""
        plan, B = self.plan, self._sensitivity_matrix
        if self._is_calibrated and self.sample.assistant is not None:
            B = plan.table.sensitivity_matrix("A", target_of(plan.matrix, plan.model, "A"))
        return residual_ratio(self.sample, self._design, plan.model, B)

    @property
    def _ratio(self) -> ResidualRatio | None:
        return None if isinstance(self._assistance, str) else self._assistance

    @property
    def _is_assisted(self) -> bool:
        return self._ratio is not None or self.sample.costly is not None

    def _left(self, rows: Ints, X: Floats) -> Floats:
        """Return the share of each row's v that an assistant leaves. An imputation allows for that itself."""
        if self._ratio is None or self.sample.costly is not None:
            return np.ones(len(rows))
        return self._ratio.unexplained * self._ratio(rows, X) ** 2

    @cached_property
    def _fit(self) -> Inference | None:
        return self.weighted_fit or inference_so_far(self.sample, self.plan.table.monitor, by_chances=True)

    @cached_property
    def _clustering(self) -> Clustering | None:
        return None if self.sample.clusters is None else clustering_in(self._fit, self.plan)

    @cached_property
    def calibration(self) -> Calibration | None:
        if not self._is_calibrated or self._fit is None:
            return None
        return Calibration.of(self._fit.estimate, self.sample, self.plan, self._design, self._left)

    def __call__(self, rng: np.random.Generator) -> RandomBatch:
        plan, request = self.plan, self.request
        scores = (
            partial(importance, [(plan.model, self._sensitivity_matrix)]) if self._is_calibrated else plan.importance()
        )
        sizes = None if self.sample.costly is None else self.sample.costly.boosts
        boosts = boosts_for(self.limits, request.cost if self.margins else None, sizes)
        thinning = Thinning(self.sample, scores, math.prod(plan.pool.shape[1:]), boosts, plan.table.monitor)
        count = _count(request.n or 0) * (_MORE_IF_ASSISTED if self._is_assisted else 1)
        most_loss = _ASSISTED_LOSS if self._is_assisted else _THINNING_LOSS
        problem, optimum, (left, search) = _on_enough(thinning, count, partial(self._solve, scores), rng, most_loss)

        whitened = problem.candidates.X[:, : len(plan.matrix.root)] @ plan.matrix.whitener
        batch = _drawn(problem, optimum, _neighbours(whitened, int(len(whitened) / problem.size(optimum.q)), rng), rng)
        if isinstance(self._assistance, str):
            batch.notes.append(
                f"The assisting columns did not shape this batch, since {self._assistance}. `fit` can still use them."
            )
        inverse = plan.table.inverse(len(plan.used) + len(batch.rows))
        errors, margins = self._forecasts(problem, optimum, left, inverse, search)
        scales = 1.0 if self.calibration is None else self.calibration.census.factor / plan.model.dispersion
        return replace(
            batch,
            efficiency=optimum.efficiency,
            errors=pd.Series(errors, plan.model.names),
            margins=pd.Series(margins, plan.model.names),
            scales=scales,
            search=search,
            is_assisted=self._is_assisted and self.sample.assistant is not None,
        )

    def _solve(
        self, scores: Callable[[Floats], Floats], candidates: Candidates
    ) -> tuple[ChanceProblem, Optimum, tuple[Floats, MarginSearch | None]]:
        rows, X, request = candidates.rows, candidates.X, self.request
        cost = request.cost[rows] if self.margins and request.cost is not None else None
        problem = ChanceProblem(candidates, self._design.chance(rows, X), self.limits, request.n, cost)
        left = self._left(rows, X)
        if not self._is_calibrated:
            census = self.plan.matrix.n_usable * (not self.sample.is_about_table)
            table, B = self.plan.table, self._sensitivity_matrix
            sizes = scores(X) if table.imputation is None else table.importance(rows, X, B)
            return problem, problem.best(Aim((sizes**2 * left)[None], np.full(1, census))), (left, None)
        forecast = self._forecast(problem, self._terms, left, self._inverse)
        if not self.margins:
            outlook = forecast.outlook()
            aim = Aim(outlook.scales[None] @ forecast.V, outlook.census.sum()[None])
            return problem, problem.best(aim), (left, None)
        names = [self.plan.model.names[j] for j in self._terms]
        search = MarginSearch(forecast, np.array(list(self.margins.values())), names)
        try:
            return problem, search.answer[0], (left, search)
        except OutOfReachError as error:
            if not candidates.is_whole:  # more candidates cannot mend what the whole table does not allow
                unthinned = replace(forecast, problem=replace(problem, unthinned=True))
                replace(search, forecast=unthinned).require_reachable()
            is_final = candidates.is_whole or len(candidates) > _MOST_TRIED
            raise search.out_of_reach(error) if is_final else error from None

    def _forecast(self, problem: ChanceProblem, terms: Ints, left: Floats, inverse: Floats) -> Forecast:
        model, table = self.plan.model, self.plan.table
        V = table.squared_influence(problem.candidates.rows, problem.candidates.X, inverse[:, terms]) * left
        census = table.matrix.n_usable * np.square(table.average @ inverse[:, terms]).sum(axis=0)
        return Forecast(
            problem,
            terms,
            V,
            census * (not self.sample.is_about_table),
            model.dispersion if model.family.has_dispersion else None,
            bool(model.family.n_shares),
            self.calibration,
            self._clustering,
        )

    def _forecasts(
        self, problem: ChanceProblem, optimum: Optimum, left: Floats, inverse: Floats, search: MarginSearch | None
    ) -> tuple[Floats, Floats]:
        """Return each coefficient's standard error and margin. They are found a few at a time, to hold little."""
        errors, margins = np.full((2, len(inverse)), np.inf)
        pieces = np.array_split(np.arange(len(inverse)), 1 + len(inverse) // 64) if np.isfinite(inverse).all() else []
        outlooks = ((each := self._forecast(problem, terms, left, inverse), each.outlook(optimum)) for terms in pieces)
        asked = [] if search is None else [(search.forecast, search.answer[1])]
        for forecast, outlook in itertools.chain(outlooks, asked):
            outlook = replace(outlook, z=max(outlook.z, 0.0))  # a hope is no forecast
            variances = outlook.variances(forecast.drawn(optimum.q))
            known = np.isfinite(variances)
            errors[forecast.terms] = np.sqrt(variances)
            margins[forecast.terms] = np.where(known, outlook.margins(np.where(known, variances, 0.0)), np.inf)
        return errors, margins


def _count(n: float) -> int:
    return max(_LEAST_CANDIDATES, math.ceil(_CANDIDATES_PER_ROW * n))


def _on_enough(
    thinning: Thinning,
    count: int,
    solve: Callable[[Candidates], tuple[ChanceProblem, Optimum, Found]],
    rng: np.random.Generator,
    most_loss: float = 0.0,
) -> tuple[ChanceProblem, Optimum, Found]:
    """Solve on ever more candidates, until thinning no longer stands in the way of the best chances."""
    while True:
        candidates = thinning(count, rng)
        try:
            problem, optimum, more = solve(candidates)
        except InfeasibleError:
            if candidates.is_whole or count > _MOST_TRIED:
                raise
            count *= 8
            continue
        if optimum.thinning_loss <= most_loss or candidates.is_whole or count > _MOST_TRIED:
            return problem, optimum, more
        count = max(3 * count, _count(problem.size(optimum.q)))


def _neighbours(whitened: Floats, leaf: int, rng: np.random.Generator) -> Ints:
    """Return an order in which neighbours are alike, so that the draw is spread over the predictors."""
    shuffle = rng.permutation(len(whitened))
    return shuffle[scipy.spatial.cKDTree(np.tanh(whitened[shuffle] / 1.5), max(4, leaf)).indices]


def _drawn(problem: ChanceProblem, optimum: Optimum, order: Ints, rng: np.random.Generator) -> RandomBatch:
    assert optimum.draw is not None
    chosen, limits, notes = optimum.draw(order, rng), problem.limits, []
    rows = problem.candidates.rows[chosen]
    if limits.broken(rows).any() or len(rows) != (problem.n or len(rows)):
        raise InfeasibleError("The limits leave so little room that rounding error broke one in the draw: loosen them.")
    if shut := round(problem.size(1.0 * (optimum.q == 0))):
        about = "" if problem.candidates.is_whole else "about "
        notes.append(f"The limits leave {about}{counted(shut, 'row')} no chance, so the batch says nothing about them.")
    reserve, most = optimum.draw.reserve[1 : 1 + len(limits)], limits.upper * limits.scale
    for j in np.flatnonzero((reserve > _NOTABLE_RESERVE * most) & (limits.use(rows) + 2 * reserve > most))[:1]:
        notes.append(
            f"So that every draw keeps {limits.names[j]} within {amount(most[j])}, the chances leave up to "
            f"{reserve[j] / most[j]:.0%} of it in reserve. A larger budget in one batch wastes less."
        )
    return RandomBatch(rows, optimum.q[chosen], notes, optimum.draw.binding[1 : 1 + len(limits)])
