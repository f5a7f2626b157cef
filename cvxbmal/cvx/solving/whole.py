"""Trading information against a linear cost in whole numbers, by exact designs at falling budgets."""

import math
from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InfeasibleError, UnidentifiedError
from cvxbmal.cvx.refusals import about_weights
from cvxbmal.cvx.solving.designs import Designer
from cvxbmal.cvx.solving.outcome import Outcome

# Speed: the budget is raised at most so many times.
_MOST_RISES = 60


def whole_trade(
    designer: Designer, prices: Floats, cost: Callable[[float], float], relax: Callable[..., Outcome], tol: float
) -> Outcome:
    """Minimise cost(log Φ) + c·w. `relax` solves it in real numbers, under any further constraints.

    The budget first rises until nothing dearer can win. Then it falls to just below what each best design spends.
    """
    relaxed, spending, monitor = relax(), prices @ cp.vec(designer.w, order="F"), designer.monitor
    grain = float(np.abs(prices[prices != 0]).min())
    # Prices that are multiples of the least leave nothing between two multiples.
    step = grain * (1 - 1e-9) if np.all(prices % grain == 0) else tol * relaxed.unit / 4
    best, doubtful = replace(relaxed, value=math.inf), False

    def solved(budget: float) -> Outcome | None:
        nonlocal best, doubtful
        try:
            design = designer.whole(tol / 4, spending <= budget)
        except (InfeasibleError, UnidentifiedError) as error:
            doubtful |= not getattr(error, "proved", True)
            return None
        if (value := cost(design.log_value) + float(prices @ design.w)) < best.value:
            best = replace(design, value=value, unit=relaxed.unit)
        return design

    def dearer(budget: float) -> float:
        try:
            return relax(spending >= budget).bound
        except InfeasibleError:
            return math.inf

    for rise in range(_MOST_RISES):
        budget = float(prices @ relaxed.w) + 2**rise * float(np.abs(prices).mean())
        design, bound = solved(budget), dearer(budget)
        if bound >= best.value or (monitor.out_of_time and best.value < math.inf):
            break
    if best.value == math.inf:
        if (
            bound == math.inf
            and not (monitor.out_of_time or doubtful)
            and (design is None or cost(design.bound) == math.inf)
        ):
            raise InfeasibleError
        raise about_weights(
            "no whole weights that meet the constraints were found", "Loosen them, or raise time_limit."
        )
    while design is not None and (least := cost(design.bound)) < math.inf and not monitor.out_of_time:
        spent = float(prices @ design.w)
        budget = min(spent - step, best.value - least)
        bound = min(bound, least + (spent if budget == spent - step and step > grain / 2 else budget))
        design = solved(budget)
    if monitor.out_of_time or doubtful:
        bound = relaxed.bound
    return replace(best, bound=min(max(bound, relaxed.bound), best.value))
