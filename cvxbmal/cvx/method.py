"""`problem.solve(method="hybrid")`: recognise the problem, solve it, and report as CVXPY's solvers do."""

import math
import time
import warnings
from typing import Any

import cvxpy as cp

from cvxbmal.core.arrays import DEFAULT_TOL, relative_gap
from cvxbmal.core.errors import ConvergenceWarning, InfeasibleError, InputError, UnboundedError
from cvxbmal.core.monitor import Monitor, Trace
from cvxbmal.cvx import private
from cvxbmal.cvx.reading.reciprocals import has_reciprocal
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.rules.ellipsoid import Enclosing
from cvxbmal.cvx.rules.normalising import normalised
from cvxbmal.cvx.rules.reformulation import PrimalDual
from cvxbmal.cvx.solving import dispatch, minimax
from cvxbmal.progress import running

# A proof in whole numbers may take for ever. Unless it is given a time limit, it has this many seconds.
WHOLE_SECONDS = 60.0


def solve(
    problem: cp.Problem,
    *,
    tol: float = DEFAULT_TOL,
    time_limit: float | None = None,
    verbose: bool = False,
    warm_start: bool = True,
    **others: Any,
) -> float:
    if others:
        raise cp.SolverError(f"method='hybrid' takes tol, time_limit, verbose and warm_start, not {min(others)}.")
    tol, started, cache = relative_gap(tol), time.perf_counter(), private.solver_cache(problem)
    private.clear_results(problem)
    for parameter in problem.parameters():
        if parameter.value is None:
            raise private.ParameterError(f"Parameter {parameter.name()} has no value: set it before solving.")
    if not warm_start:
        cache.pop("HYBRID", None)
    sign, whole = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0, problem.is_mixed_integer()
    seconds = WHOLE_SECONDS if whole and time_limit is None else time_limit
    with running(seconds, trace=_printer() if verbose else None) as monitor:
        try:
            answer, solving = _answer(problem, sign, tol, monitor, cache)
        except (InfeasibleError, UnboundedError) as error:
            status, end = (cp.INFEASIBLE, 1) if isinstance(error, InfeasibleError) else (cp.UNBOUNDED, -1)
            private.set_results(problem, status, end * sign * math.inf, {}, {}, num_iters=0)
            return problem.value
        except InputError as error:
            raise about_weights("its data cannot be used", str(error)) from None
        stopped = cp.USER_LIMIT if monitor.out_of_time else cp.OPTIMAL_INACCURATE
        status = cp.OPTIMAL if answer.is_feasible and answer.gap <= tol else stopped
    private.set_results(
        problem,
        status,
        sign * answer.value,
        answer.values,
        {} if whole else {each.id: answer.duals[each.id] for each in problem.constraints},
        solve_time=time.perf_counter() - solving,
        setup_time=solving - started,
        num_iters=answer.iterations,
        extra_stats={"bound": sign * answer.bound, "gap": answer.gap, "scans": answer.scans},
    )
    if verbose:
        print(f"{problem.status}: value {problem.value:.9g}, gap {answer.gap:.1e}, {answer.scans} scans")
    if status != cp.OPTIMAL:
        cause = "The time limit was reached: raise time_limit" if status == cp.USER_LIMIT else "Raise tol"
        message = f"The gap is {answer.gap:.1e}, above tol={tol:g}; the bound still holds. {cause} to close it."
        if not answer.is_feasible and status == cp.USER_LIMIT:
            message = "The time limit was reached before the answer met every constraint: raise time_limit."
        elif not answer.is_feasible:
            message = "The answer misses a constraint by more than rounding error: loosen the tightest a little."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return problem.value


def _answer(
    problem: cp.Problem, sign: float, tol: float, monitor: Monitor, cache: dict[str, Any]
) -> tuple[PrimalDual, float]:
    """Return the answer, and the time at which the problem had been read."""
    cost = problem.objective.expr if sign > 0 else -problem.objective.expr
    if any(map(has_reciprocal, [cost, *problem.constraints])):
        solving = time.perf_counter()
        return minimax.solve(problem, cost, tol, monitor, cache), solving
    if (enclosing := Enclosing.of(problem, cost)) is not None:
        solving = time.perf_counter()
        return enclosing.solve(tol, monitor), solving
    model, w = normalised(problem, cost)
    solving, answer = time.perf_counter(), dispatch.solve(model, w, tol, monitor, cache)
    for undo in reversed(model.undoing):
        undo(answer)
    return answer, solving


def _printer() -> Trace:
    print(f"cvxbmal hybrid\n{'iteration':>9}  {'method':<8}  {'free rows':>9}  {'gap':>7}  seconds")
    started, done = time.perf_counter(), 0

    def trace(method: str, steps: int, free: int, gap: float) -> None:
        nonlocal done
        done += steps
        print(f"{done:9}  {method:<8}  {free:9}  {gap:7.1e}  {time.perf_counter() - started:7.3f}")

    return trace
