"""The three ways to choose a batch: at random, optimally, and robustly."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvxbmal.api import select_for
from cvxbmal.core.arrays import Floats, Ints, skipping, whole_number
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.core.feasible.limits import Constraints, Limits
from cvxbmal.core.linalg.information import flat
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.results import Selection, frozen, solution_of
from cvxbmal.study.estimation.weighting import share_to_top_up
from cvxbmal.study.rounds import Batch, Round, draw_of
from cvxbmal.study.selection.plan import Plan
from cvxbmal.study.selection.robust import RandomDraw
from cvxbmal.study.selection.worth import random_rows_worth
from cvxbmal.study.state import State

if TYPE_CHECKING:
    from cvxbmal.constraints import Quota


@dataclass(frozen=True)
class Choice:
    """A batch, with what it was chosen from. `factors` are its rows' at the plan's coefficients."""

    batch: Batch
    plan: Plan | None
    limits: Limits
    factors: Floats | None = None
    selection: Selection | None = None
    is_assisted: bool = False

    def worth(self) -> float | None:
        """Return how many random rows an optimal batch is worth."""
        if (
            self.plan is None
            or self.selection is None
            or self.factors is None
            or self.plan.is_wide
            or self.plan.guesses
        ):
            return None
        return random_rows_worth(self.plan, solution_of(self.selection.relaxation).objective, self.factors)


def choose(
    state: State,
    plan: Plan | None,
    kind: str,
    n: int,
    seed: int,
    notes: list[str],
    constraints: "Constraints | Limits" = (),
    tol: float | None = None,
    exact: bool = False,
) -> Choice:
    """Return a batch of that kind, or a pilot if there is no plan."""
    n, seed = whole_number(n, "n", 1), whole_number(seed, "seed", 0)
    repeats = kind == "optimal" and plan is not None and plan.caps is not None
    if not repeats:
        require_rows(state, n)
    number = 1 + max((each.draw.number for each in state.rounds), default=0)
    rng, pool = np.random.default_rng([seed, number]), state.matrix.pool
    limits = Limits.of(constraints, len(pool), n, pool.traits.labels)

    def batch(rows: Ints, kind: str, errors: pd.Series, chances: Floats | None, proof: float | None = None) -> Batch:
        return Batch(frozen(rows), kind, proof, errors, chances, tuple(notes), number, state.table, repeats)

    if plan is None or kind == "pilot":
        if kind != "pilot":
            notes.append(
                "The best rows depend on the coefficients, and nothing is labelled yet, so this batch is a random "
                "pilot. Label it, and the next batch will be designed."
            )
        quota = _lone_quota(state, n, limits, "A random pilot", "an optimal batch, after a pilot", notes)
        rows, chances = _uniform(state, n, quota, rng)
        errors = pd.Series(np.nan, state.known_names()) if plan is None else plan.random_errors(n)
        return Choice(batch(rows, "pilot", errors, frozen(chances)), plan, limits)

    if kind == "optimal":
        if state.is_weighted:
            notes.append(
                "An earlier batch was robust, so the fit is weighted, and it cannot use an optimal batch chosen "
                "after that one. Choose a robust batch instead."
            )
        if state.assistant is not None:
            notes.append(
                "The assisting columns cannot shape an optimal batch, and `fit` cannot use them on one: its rows have "
                "no chances to weight by. Choose a robust batch to gain from them."
            )
        _require_enough(plan, n)
        selection = select_for(plan.problem(n, limits, plan.is_wide), tol, seed, plan.monitor, exact)
        held = solution_of(selection.relaxation).rows
        as_held = not (plan.is_wide or plan.guesses)
        factors = held.factors[held.places(selection.indices)] if as_held else plan.pool.take(selection.indices)
        chosen = batch(selection.indices, kind, plan.standard_errors(flat(factors)), None, selection.efficiency)
        return Choice(chosen, plan, limits, factors, selection)

    _require_enough(plan, n)
    matrix, drawn = state.matrix, sum(len(each.rows) for each in state.rounds if each.is_random)
    importance, width = plan.importance(plan.criterion, plan.G), plan.pool.shape[1] * plan.pool.shape[2]
    if fixed := len(state.data.rows) - drawn:
        notes.append(
            f"{counted(fixed, 'labelled row')} were not drawn at random. In a weighted fit each can stand for little "
            "more than itself, so standard errors will be wider than the model-based ones from all rows."
        )
    quota = _lone_quota(state, n, limits, "A robust draw", "an optimal batch", notes)
    share = share_to_top_up(state.rounds, n, matrix.n_usable)
    reweighting = None if state.assistant is None else state.reweighting(plan, state.weights(plan.monitor), notes)
    drawing = RandomDraw(matrix, state.unavailable, quota, plan.monitor, importance, width, share, reweighting)
    found, chances = drawing.draw(n, rng)
    chosen = batch(found.indices, kind, pd.Series(), frozen(chances))
    ahead = replace(
        state,
        rounds=(
            *state.rounds,
            Round(draw_of(chosen), found.indices, chances, np.zeros(n), found.factors[:, 0], np.ones(n, np.intp)),
        ),
    )
    left = 1.0 if reweighting is None else reweighting.unexplained * reweighting(ahead.data.rows, ahead.data.X) ** 2
    errors = plan.weighted_errors(ahead.data.X, ahead.weights(plan.monitor), left)
    return Choice(replace(chosen, standard_errors=errors), plan, limits, is_assisted=reweighting is not None)


def with_runs(
    plan: Plan | None, kind: str, repeats: Any, existing: Floats | None, exact: bool, notes: list[str]
) -> Plan | None:
    """Return the plan with the options that only an optimal batch can honour."""
    asked = {
        "repeats": np.any(np.asarray(repeats) != 1),
        "existing runs": existing is not None,
        "an exact search": exact,
    }
    if named := [name for name, given in asked.items() if given]:
        if kind != "optimal":
            raise InputError(
                f"A {kind} batch is drawn at random, and each of its rows stands once for others in the table. So it "
                f"cannot take {listing(named)}: leave that out, or choose an optimal batch."
            )
        if plan is None:
            notes.append(f"The pilot takes no account of {listing(named)}.")
    if plan is None:
        return None
    return replace(plan, repeats=repeats, X=plan.X if existing is None else np.vstack([plan.X, existing]))


def _uniform(state: State, n: int, quota: "Quota | None", rng: np.random.Generator) -> tuple[Ints, Floats]:
    if quota is None:
        available = len(state.matrix.pool) - len(state.unavailable)
        return skipping(np.sort(rng.choice(available, n, replace=False)), state.unavailable), np.full(n, n / available)
    drawing = RandomDraw(state.matrix, state.unavailable, quota, Monitor(), lambda X: np.ones(len(X)))
    found, chances = drawing.draw(n, rng, spread=False)
    return found.indices, chances


def _lone_quota(state: State, n: int, limits: Limits, drawer: str, instead: str, notes: list[str]) -> "Quota | None":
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
    if quota is not None and quota.ruled_out(n, state.unavailable).size:
        notes.append(f"Some groups get no rows under {quota.title}, so the batch says nothing about them.")
    return quota


def require_rows(state: State, n: int) -> None:
    skipped, labelled, available = len(state.matrix.missing), len(state.data.rows), state.n_unlabelled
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
