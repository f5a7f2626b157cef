"""A linear constraint that can speak of itself. It stands apart because SciPy's optimisers are slow to import."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from cvxbmal.core.arrays import Floats, Ints


class NamedConstraint(scipy.optimize.LinearConstraint):
    """A constraint whose rows have names for messages. It `splits` the pool if each row is in one of its groups."""

    splits = False
    # The Series that it was made from, if any, and how to make it again from that Series in another order.
    series: Any = None
    remake: Callable[[Any], "NamedConstraint"]

    def __init__(self, A: Any, lower: Floats, upper: Floats, title: str, names: list[str]) -> None:
        super().__init__(A, lower, upper)
        self.title, self.names = title, names

    def ruled_out(self, n: float, unavailable: Ints, caps: Floats | None = None) -> Ints:
        """Return the rows that no selection can have, or raise an error if plainly there is no selection.

        n is NaN if any size will do.
        """
        return np.arange(0)
