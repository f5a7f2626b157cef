"""The three ways to choose a batch: at random, optimally, and robustly."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cvxbmal.api import select_for
from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError, counted
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.linalg.information import flat
from cvxbmal.core.results import Selection, frozen, solution_of
from cvxbmal.study.estimation.inference import Inference, inference_so_far
from cvxbmal.study.estimation.intervals import reaches
from cvxbmal.study.estimation.notes import MAY_NOT_COVER, about_given
from cvxbmal.study.fitting.model import known_names
from cvxbmal.study.sample.design import is_weighted
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.batch import Batch, Origin
from cvxbmal.study.selection.clustering import about_clusters, with_clusters
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.precision import cheapest_rows
from cvxbmal.study.selection.random.drawing import RandomBatch, RobustDraw, pilot
from cvxbmal.study.selection.random.margins import MarginSearch, Purchase
from cvxbmal.study.selection.random.targets import about_origins, margins_of
from cvxbmal.study.selection.request import Request
from cvxbmal.study.selection.worth import random_rows_worth


@dataclass(frozen=True)
class Choice:
    """A batch, with what it was chosen from. `factors` are its rows' at the plan's coefficients."""

    batch: Batch
    request: Request
    plan: Plan | None
    limits: Limits
    factors: Floats | None = None
    selection: Selection | None = None
    drawn: RandomBatch | None = None

    @property
    def is_assisted(self) -> bool:
        return self.drawn is not None and self.drawn.is_assisted

    @property
    def is_unscaled(self) -> bool:
        """Whether its forecasts are in units of a standard deviation that nothing has given yet."""
        model = None if self.plan is None else self.plan.model
        return (
            model is not None
            and model.family.has_dispersion
            and not model.theta.any()
            and model.dispersion == 1
            and self.request.sd is None
        )

    def random_errors(self, n: float) -> pd.Series:
        """Return the forecast for n rows drawn uniformly at random in the batch's place, with no assistant."""
        assert self.plan is not None
        return self.plan.random_errors(n) * np.sqrt(1.0 if self.drawn is None else self.drawn.scales)

    @property
    def search(self) -> MarginSearch | None:
        return None if self.drawn is None else self.drawn.search

    @cached_property
    def curve(self) -> list[Purchase]:
        """What wider and narrower margins would take, with this batch among them."""
        own = Purchase(1.0, len(self.batch), self.batch.cost if self.request.cost is not None else len(self.batch))
        if self.search is None:
            return []
        return sorted([own] * (self.search.answer[1].z >= 0) + self.search.curve(), key=lambda each: -each.factor)

    @cached_property
    def about_size(self) -> list[str]:
        """A sentence on the range of n for a margin, if labels so far give one."""
        if self.search is None or (sizes := self.search.sizes()) is None:
            return []
        n = len(self.batch)
        high = (
            f"to {max(sizes[1], n):,.0f} more labels" if np.isfinite(sizes[1]) else "more labels, with no upper limit"
        )
        hope = "at least four studies in five are forecast to meet the margins"
        if self.search.answer[1].z <= 0:
            hope = "expect to need another round, or to learn that the margins cannot be reached"
        return [f"Given the pilot's uncertainty, the need is from {min(sizes[0], n):,.0f} {high}. With {n:,}, {hope}."]

    def worth(self) -> float | None:
        """Return how many random rows an optimal batch is worth."""
        plan, selection = self.plan, self.selection
        if plan is None or selection is None or self.factors is None or plan.is_wide or plan.guesses:
            return None
        return random_rows_worth(plan, solution_of(selection.relaxation).objective, self.factors)


def choose(sample: Sample, plan: Plan | None, request: Request) -> Choice:
    """Return a batch of the kind that is asked for, or a pilot if there is no plan."""
    if request.kind == "optimal" and sample.response.name == "mean":
        request = replace(request, kind="robust")
    pool = sample.matrix.pool
    limits = Limits.of(request.constraints, len(pool), request.n or 1, pool.traits.labels)
    if not sample.n_unlabelled and len(sample.matrix.missing) > len(sample.labelled.rows) and request.margin:
        require_rows(sample, 1)
    if request.margin is not None:
        assert plan is not None
        return _for_margin(sample, plan, request, limits)
    if request.n is None and not limits.budgets:
        raise InputError("Say how many rows to choose: give n (-n), a margin, or a budget.")
    if plan is None or plan.caps is None:
        require_rows(sample, request.n or 1)
    if plan is None or request.kind == "pilot":
        return _pilot(sample, plan, request, limits)
    if request.n is not None:
        _require_enough(plan, request.n)
    return (
        _optimal(sample, plan, request, limits)
        if request.kind == "optimal"
        else _robust(sample, plan, request, limits, {})
    )


def _generator(sample: Sample, request: Request, limits: Limits) -> np.random.Generator:
    """Return the source of a random batch's luck, once each limit has had its say on what is plainly impossible."""
    for source in limits.sources:
        if hasattr(source, "ruled_out"):
            source.ruled_out(request.n or math.nan, sample.unavailable)
    return np.random.default_rng([request.seed, sample.next_round])


def _batch(sample: Sample, request: Request, limits: Limits, rows: Ints, errors: pd.Series, notes: list[str]) -> Batch:
    """Return the batch with no certificate and no chances, and with the margins of a fit that trusts the model."""
    costs = [request.cost] if request.cost is not None else map(limits.coefficients, limits.budgets)
    cost = next((float(each[rows].sum()) for each in costs), float(len(rows)))
    spare = max(len(sample.labelled.rows) + len(rows) - len(errors), 1)
    freedom = spare if sample.response.family().has_dispersion else np.inf
    margins = pd.Series(reaches(errors.to_numpy(), errors.to_numpy() ** 2, freedom, None)[0], errors.index)
    robust = request.kind == "robust" or any(each.draw.kind == "robust" for each in sample.rounds)
    settings = replace(
        sample.settings,
        robust=robust or sample.settings.robust,
        standardize=request.standardize or not sample.matrix.ridge,
    )
    origin = Origin(sample.table, settings, sample.wanted, sample.next_round)
    return Batch(
        frozen(rows), request.kind, None, errors, None, (*notes, *_about_growth(sample)), cost, margins, origin
    )


def _about_growth(sample: Sample) -> list[str]:
    if (grown := sample.growth) is None:
        return []
    return [f"{grown} This batch is chosen from its new rows too."]


def _pilot(sample: Sample, plan: Plan | None, request: Request, limits: Limits) -> Choice:
    notes = [] if plan is None else list(plan.notes)
    if request.only_for_optimal:
        notes.append(f"The pilot takes no account of {request.only_for_optimal}.")
    if request.kind != "pilot" and sample.costly is not None:
        favoured = ", which favours rare and extreme responses" * sample.knows_responses
        notes.append(
            f"The best rows depend on a fit with {sample.costly.listed} in it, and the labels give none yet. So this "
            f"batch is a random pilot{favoured}. Label it, and the next batch will be designed."
        )
    elif request.kind != "pilot":
        notes.append(
            "The best rows depend on the coefficients, and nothing is labelled yet, so this batch is a random "
            "pilot. Label it, and the next batch will be designed."
        )
    drawn = pilot(sample, request, limits, _generator(sample, request, limits))
    errors = pd.Series(np.nan, known_names(sample)) if plan is None else plan.random_errors(len(drawn.rows))
    batch = with_clusters(_batch(sample, request, limits, drawn.rows, errors, notes + drawn.notes), sample, plan)
    return Choice(
        replace(batch, kind="pilot", probabilities=frozen(drawn.probabilities)), request, plan, limits, drawn=drawn
    )


def _optimal(sample: Sample, plan: Plan, request: Request, limits: Limits) -> Choice:
    problem, notes = plan.problem(request.n, limits, plan.is_wide), list(plan.notes)
    selection = select_for(problem, request.tol, request.seed, plan.table.monitor, request.exact)
    held, rows = solution_of(selection.relaxation).rows, selection.indices
    is_held = not (plan.is_wide or plan.guesses) and np.isin(rows, held.indices).all()
    factors = held.factors[held.places(rows)] if is_held else plan.pool.take(rows)
    notes += _about_assistance(sample)
    if is_ignored := is_weighted(sample, then_optimal=len(rows)):
        notes.append(
            "Do not label these rows: `fit` would give them no weight. An earlier batch was robust, so the fit is "
            "weighted, and it cannot use an optimal batch chosen after that one. Choose a robust batch instead."
        )
        found = inference_so_far(sample, plan.table.monitor)
        errors = pd.Series(np.nan, plan.model.names) if found is None else found.fit.standard_errors
    else:
        errors = plan.standard_errors(flat(factors))
    batch = _batch(sample, request, limits, rows, errors, notes)
    batch = replace(batch, efficiency=None if is_ignored else selection.efficiency, _repeats=plan.caps is not None)
    batch = batch if is_ignored else with_clusters(batch, sample, plan)
    return Choice(batch, request, plan, limits, None if is_ignored else factors, selection)


def _about_assistance(sample: Sample) -> list[str]:
    return [
        "The assisting columns cannot shape an optimal batch, and `fit` cannot use them on one: its rows have "
        "no chances to weight by. Choose a robust batch to gain from them."
    ] * (sample.assistant is not None)


def _robust(
    sample: Sample,
    plan: Plan,
    request: Request,
    limits: Limits,
    margins: dict[int, float],
    weighted_fit: Inference | None = None,
) -> Choice:
    notes = list(plan.notes)
    if fixed := sum(len(each.rows) for each in sample.rounds if not each.is_random):
        notes.append(
            f"{counted(fixed, 'labelled row')} were not drawn at random. In a weighted fit each can stand for little "
            "more than itself, so standard errors will be wider than the model-based ones from all rows."
        )
        notes += about_given(sample, is_weighted=True)
    drawn = RobustDraw(sample, plan, request, limits, margins, weighted_fit)(_generator(sample, request, limits))
    notes += about_clusters(sample)
    batch = _batch(sample, request, limits, drawn.rows, drawn.errors, notes + drawn.notes)
    batch = replace(
        batch, efficiency=drawn.efficiency, probabilities=frozen(drawn.probabilities), margins=drawn.margins
    )
    return Choice(batch, request, plan, limits, drawn=drawn)


def _for_margin(sample: Sample, plan: Plan, request: Request, limits: Limits) -> Choice:
    if sample.matrix.ridge:
        raise InputError("An interval under a ridge leaves out its bias, so a margin would mislead: leave out one.")
    margins = margins_of(request.margin, request.target, plan)
    plan = replace(plan, notes=(*plan.notes, *about_origins(plan, margins)))
    found = inference_so_far(sample, plan.table.monitor) if sample.growth is None else None
    if found is not None and list((fit := found.fit).coefficients.index) == plan.model.names:
        reach = fit.intervals().sub(fit.coefficients, axis=0).abs().max(axis=1)
        if all(reach.iloc[j] <= margin for j, margin in margins.items()):
            notes = ["The labels so far meet the margins already, so the batch is empty."]
            notes += [note for note in fit.notes if MAY_NOT_COVER in note]
            batch = _batch(sample, request, limits, np.arange(0), fit.standard_errors, notes)
            chances = None if request.kind == "optimal" else np.zeros(0)
            return Choice(replace(batch, efficiency=1.0, probabilities=chances, margins=reach), request, plan, Limits())
        if not sample.n_unlabelled and plan.caps is None:
            j = max(margins, key=lambda j: reach.iloc[j] / margins[j])
            raise InputError(
                f"A margin of {margins[j]:g} on {reach.index[j]!r} cannot be reached. The best is "
                f"{reach.iloc[j]:.3g}, since every row is labelled. If only this table matters, pass about='table'."
            )
    if plan.caps is None:
        require_rows(sample, 1)
    if request.kind == "robust":
        return _robust(sample, plan, request, limits, margins, found if is_weighted(sample) else None)
    best = cheapest_rows(sample, plan, request, limits, margins, found)
    batch = _batch(sample, request, limits, best.rows, best.errors, best.notes + _about_assistance(sample))
    batch = replace(batch, efficiency=best.efficiency, margins=best.margins, _repeats=plan.caps is not None)
    return Choice(batch, request, plan, limits, plan.pool.take(best.rows) if len(batch) else None)


def require_rows(sample: Sample, n: int) -> None:
    skipped, labelled, available = len(sample.matrix.missing), len(sample.labelled.rows), sample.n_unlabelled
    if not available and sample.costly is not None:
        raise InputError(f"Every usable row already has {sample.costly.listed}, so none is left to choose.")
    if not available and skipped:
        raise InputError(
            f"{counted(skipped, 'row')} lack{'s' * (skipped == 1)} a predictor, and all the others already have a "
            "response, so none is left to choose. Fill in the predictors, or leave the emptiest out of the model."
            + sample.about_blank_column()
        )
    if not available:
        raise InputError(
            "Every row already has a response, so none is left to choose. To choose as if none had, leave the response "
            "out of the formula and exclude it. To compare ways of choosing, use evaluate."
            + sample.about_blank_column()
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
