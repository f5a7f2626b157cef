"""The three ways to choose a batch: at random, optimally, and robustly."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cvxbmal.api import select_for
from cvxbmal.core.arrays import Floats, Ints, skipping
from cvxbmal.core.errors import InputError, counted
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.linalg.information import flat
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.results import Selection, frozen, solution_of
from cvxbmal.study.estimation.weighting import design_of
from cvxbmal.study.fitting.model import known_names
from cvxbmal.study.prediction.residuals import residual_ratio
from cvxbmal.study.sample.design import is_weighted
from cvxbmal.study.sample.rounds import Round
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.batch import Batch
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.request import Request
from cvxbmal.study.selection.robust import RandomDraw
from cvxbmal.study.selection.worth import random_rows_worth
from cvxbmal.tables.batches.layout import Draw

if TYPE_CHECKING:
    from cvxbmal.constraints import Quota


@dataclass(frozen=True)
class Choice:
    """A batch, with what it was chosen from. `factors` are its rows' at the plan's coefficients."""

    batch: Batch
    request: Request
    plan: Plan | None
    limits: Limits
    factors: Floats | None = None
    selection: Selection | None = None
    is_assisted: bool = False

    def worth(self) -> float | None:
        """Return how many random rows an optimal batch is worth."""
        plan, selection = self.plan, self.selection
        if plan is None or selection is None or self.factors is None or plan.is_wide or plan.guesses:
            return None
        return random_rows_worth(plan, solution_of(selection.relaxation).objective, self.factors)


def choose(sample: Sample, plan: Plan | None, request: Request) -> Choice:
    """Return a batch of the kind that is asked for, or a pilot if there is no plan."""
    if plan is None or plan.caps is None:
        require_rows(sample, request.n)
    pool = sample.matrix.pool
    limits = Limits.of(request.constraints, len(pool), request.n, pool.traits.labels)
    if plan is None or request.kind == "pilot":
        return _pilot(sample, plan, request, limits)
    _require_enough(plan, request.n)
    return (_optimal if request.kind == "optimal" else _robust)(sample, plan, request, limits)


def _next_round(sample: Sample) -> int:
    return 1 + max((each.draw.number for each in sample.rounds), default=0)


def _pilot(sample: Sample, plan: Plan | None, request: Request, limits: Limits) -> Choice:
    n, number, notes = request.n, _next_round(sample), [] if plan is None else list(plan.notes)
    if request.only_for_optimal:
        notes.append(f"The pilot takes no account of {request.only_for_optimal}.")
    if request.kind != "pilot":
        notes.append(
            "The best rows depend on the coefficients, and nothing is labelled yet, so this batch is a random "
            "pilot. Label it, and the next batch will be designed."
        )
    quota = _lone_quota(sample, n, limits, "A random pilot", "an optimal batch, after a pilot", notes)
    rows, chances = _uniform(sample, n, quota, np.random.default_rng([request.seed, number]))
    errors = pd.Series(np.nan, known_names(sample)) if plan is None else plan.random_errors(n)
    batch = Batch(frozen(rows), "pilot", None, errors, frozen(chances), tuple(notes), number, sample.table)
    return Choice(batch, request, plan, limits)


def _optimal(sample: Sample, plan: Plan, request: Request, limits: Limits) -> Choice:
    problem, notes = plan.problem(request.n, limits, plan.is_wide), list(plan.notes)
    selection = select_for(problem, request.tol, request.seed, plan.table.monitor, request.exact)
    held, rows = solution_of(selection.relaxation).rows, selection.indices
    factors = plan.pool.take(rows) if plan.is_wide or plan.guesses else held.factors[held.places(rows)]
    number, repeats = _next_round(sample), plan.caps is not None
    if sample.assistant is not None:
        notes.append(
            "The assisting columns cannot shape an optimal batch, and `fit` cannot use them on one: its rows have "
            "no chances to weight by. Choose a robust batch to gain from them."
        )
    if is_weighted(sample, then_optimal=request.n):
        notes.append(
            "Do not label these rows: `fit` would give them no weight. An earlier batch was robust, so the fit is "
            "weighted, and it cannot use an optimal batch chosen after that one. Choose a robust batch instead."
        )
        errors = plan.weighted_errors(sample.labelled.X, design_of(sample, plan.table.monitor).weights)
        batch = Batch(rows, "optimal", None, errors, None, tuple(notes), number, sample.table, repeats)
        return Choice(batch, request, plan, limits, None, selection)
    errors = plan.standard_errors(flat(factors))
    batch = Batch(rows, "optimal", selection.efficiency, errors, None, tuple(notes), number, sample.table, repeats)
    return Choice(batch, request, plan, limits, factors, selection)


def _robust(sample: Sample, plan: Plan, request: Request, limits: Limits) -> Choice:
    n, number, notes, monitor = request.n, _next_round(sample), list(plan.notes), plan.table.monitor
    if fixed := sum(len(each.rows) for each in sample.rounds if not each.is_random):
        notes.append(
            f"{counted(fixed, 'labelled row')} were not drawn at random. In a weighted fit each can stand for little "
            "more than itself, so standard errors will be wider than the model-based ones from all rows."
        )
    quota = _lone_quota(sample, n, limits, "A robust draw", "an optimal batch", notes)
    design = design_of(sample, monitor, by_chances=True)
    if isinstance(ratio := residual_ratio(sample, design, plan.model, plan.sensitivity_matrix), str):
        notes.append(f"The assisting columns did not shape this batch, since {ratio}. `fit` can still use them.")
        ratio = None
    width = plan.pool.shape[1] * plan.pool.shape[2]
    drawing = RandomDraw(sample.matrix, sample.unavailable, quota, monitor, plan.importance(), width, design, ratio)
    found, chances = drawing.draw(n, np.random.default_rng([request.seed, number]))
    drawn = Round(Draw("robust", number, n), found.indices, chances, np.zeros(n), found.factors[:, 0], np.ones(n, int))
    ahead = replace(sample, rounds=(*sample.rounds, drawn))
    left = 1.0 if ratio is None else ratio.unexplained * ratio(ahead.labelled.rows, ahead.labelled.X) ** 2
    errors = plan.weighted_errors(ahead.labelled.X, design_of(ahead, monitor, by_chances=True).weights, left)
    batch = Batch(frozen(found.indices), "robust", None, errors, frozen(chances), tuple(notes), number, sample.table)
    return Choice(batch, request, plan, limits, is_assisted=ratio is not None)


def _uniform(sample: Sample, n: int, quota: "Quota | None", rng: np.random.Generator) -> tuple[Ints, Floats]:
    if quota is None:
        available = len(sample.matrix.pool) - len(sample.unavailable)
        return skipping(np.sort(rng.choice(available, n, replace=False)), sample.unavailable), np.full(n, n / available)
    drawing = RandomDraw(sample.matrix, sample.unavailable, quota, Monitor(), lambda X: np.ones(len(X)))
    found, chances = drawing.draw(n, rng, spread=False)
    return found.indices, chances


def _lone_quota(sample: Sample, n: int, limits: Limits, drawer: str, instead: str, notes: list[str]) -> "Quota | None":
    """Return the one quota that a random draw can honour, and refuse anything more."""
    quota = None
    for j, source in enumerate(limits.sources):
        if not getattr(source, "splits", False) or (
            quota is not None and not np.array_equal(quota.codes, source.codes)
        ):
            title = getattr(source, "title", f"constraints[{j}]")
            raise InputError(
                f"{drawer} can honour a quota on one grouping, but not {title}: leave that out, or choose {instead}."
            )
        quota = source if quota is None else quota.intersected(source)
    if quota is not None and quota.ruled_out(n, sample.unavailable).size:
        notes.append(f"Some groups get no rows under {quota.title}, so the batch says nothing about them.")
    return quota


def require_rows(sample: Sample, n: int) -> None:
    skipped, labelled, available = len(sample.matrix.missing), len(sample.labelled.rows), sample.n_unlabelled
    if not available and skipped:
        raise InputError(
            f"{counted(skipped, 'row')} lack{'s' * (skipped == 1)} a predictor, and all the others already have a "
            "response, so none is left to choose. Fill in the predictors, or leave the emptiest out of the model."
        )
    if not available:
        raise InputError(
            "Every row already has a response, so none is left to choose. To choose as if none had, leave the response "
            "out of the formula and exclude it. To compare ways of choosing, use evaluate."
        )
    if n > available:
        rows = counted(available, "unlabelled row" if labelled else "row")
        aside = f" ({skipped:,} more lack a predictor)" if skipped else ""
        raise InputError(f"n={n} is more than the {rows} of the table{aside}: choose fewer, or allow repeats.")


def _require_enough(plan: Plan, n: int) -> None:
    wanted = len(plan.model.theta) if plan.G is None else len(plan.G)
    if not (len(plan.X) or plan.matrix.ridge) and plan.pool.shape[1] == 1 and n < wanted:
        raise InputError(
            f"n={n} cannot identify {wanted} parameters: choose at least {wanted} rows, a smaller model, "
            "or a ridge (--ridge 1, or ridge=1)."
        )
