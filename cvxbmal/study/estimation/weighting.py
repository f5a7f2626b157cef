"""Sampling weights that stay unbiased over several rounds.

Suppose that weights ω on the labelled rows are unbiased for a total over the pool, and a new round draws
unlabelled rows with probabilities q. For *any* function b of x, so are (1 − b) ω + b on the old rows
and b / q on the new. The choice b = q / (P + (1 − P) q), where P is the chance of being labelled already,
makes every weight 1 over the row's chance in all rounds together, which varies least.

A batch records q only for its own rows. At other rows it is guessed from those, and a poor guess costs
precision but no bias.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.study.rounds import Round
from cvxbmal.study.selection.robust import UNIFORM_SHARE

Features = Callable[[Sequence[Round], Floats, Floats], Floats | None]
"""Given the earlier rounds and their weights, return for rows X what a robust draw's log chance is linear in."""


def share_to_top_up(earlier: Sequence[Round], n: int, n_usable: int) -> float:
    """Return the chance that a robust draw of n rows takes every row to have had already.

    The pilots gave all rows the same chance. Each robust round evens out its own part of that.
    """
    pilots, robust = (sum(len(each.rows) for each in earlier if each.draw.kind == kind) for kind in ("pilot", "robust"))
    return pilots / n_usable * n / (n + robust)


def sampling_weights(rounds: Sequence[Round], n_usable: int, features: Features) -> Floats:
    """Return the weight of every labelled row, round by round."""
    X = np.concatenate([each.X for each in rounds])
    weights, chance = np.zeros(len(X)), np.zeros(len(X))
    stop = 0
    for t, each in enumerate(rounds):
        new = slice(stop, stop := stop + len(each.rows))
        if not each.is_random:
            # Rows fixed before any random draw stand for themselves. Later ones are stood for already.
            weights[new], chance[new] = (0.0, chance[new]) if any(r.is_random for r in rounds[:t]) else (1.0, 1.0)
            continue
        # Responses that are still blank are taken to be so at random.
        q = each.probabilities * min(1.0, len(each.rows) / each.draw.size)
        typical = q[0] if np.ptp(q) == 0 and each.draw.kind == "pilot" else len(q) / (n_usable - new.start)
        share = share_to_top_up(rounds[:t], each.draw.size, n_usable) if each.draw.kind == "robust" else 0.0
        known = features(rounds[:t], weights[: new.start], X) if np.ptp(q) > 0 else None
        guess = np.full(len(X), typical) if known is None else _guess(known, new, q, share, typical)
        b = guess / (chance + (1 - chance) * guess)
        weights[: new.start] += (b * (1 - weights))[: new.start]
        weights[new] = b[new] / q
        chance += (1 - chance) * guess
    return weights


def _guess(features: Floats, own: slice, q: Floats, share: float, typical: float) -> Floats:
    """Between its floor and its cap, the chance in all rounds is a power of the features."""
    free = (q > 1.001 * q.min()) & (q < 0.999 * q.max())
    if np.count_nonzero(free) < 10:
        return np.full(len(features), typical)
    slopes = np.linalg.lstsq(features[own][free], np.log(share + (1 - share) * q[free]))[0]
    return np.clip((np.exp(np.minimum(features @ slopes, 0.0)) - share) / (1 - share), UNIFORM_SHARE * typical, 1.0)
