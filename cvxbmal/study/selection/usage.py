"""How a batch fared against each of its limits."""

from typing import Any

import numpy as np

from cvxbmal.core.arrays import Bools, Ints
from cvxbmal.core.feasible.limits import Limits
from cvxbmal.core.results import Selection, solution_of


def usage_of(limits: Limits, rows: Ints, selection: Selection | None, binding: Bools | None) -> list[dict[str, Any]]:
    """A limit binds if the relaxed weights reach it, or for a random batch, if its chances do, which `binding` says."""
    found, prices = [], None if selection is None else selection.relaxation.shadow_prices
    use = limits.use(rows)
    if selection is not None:
        binding = np.logical_or(*limits.active(solution_of(selection.relaxation).use))
    elif binding is None and limits:
        binding = np.logical_or(*limits.active(use / limits.scale))
    for j, (name, used) in enumerate(zip(limits.names, use, strict=True)):
        lower, upper = (
            float(side[j] * limits.scale[j]) if np.isfinite(side[j]) else None for side in (limits.lower, limits.upper)
        )
        binds = (binding is not None and binding[j]) or (prices is not None and prices[j] * abs(used) > 1e-4)
        price = None if prices is None else float(prices[j]) * bool(binds and prices[j] * limits.scale[j] > 1e-12)
        found.append(
            {
                "name": name,
                "at_least": lower,
                "at_most": upper,
                "used": float(used),
                "binds": bool(binds),
                "shadow_price": price,
            }
        )
    return found
