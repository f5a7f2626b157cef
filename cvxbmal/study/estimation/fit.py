"""`Fit`: the public result of a study."""

from dataclasses import dataclass

import pandas as pd

from cvxbmal.core.errors import InputError
from cvxbmal.study.estimation.intervals import Uncertainty


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates in the table's own units. It prints as a table.

    Attributes:
        coefficients: A Series by term.
        standard_errors: The same.
        covariance: A DataFrame, by term both ways.
        n: How many labelled rows there were.
        weighted: Whether rows were weighted by how they were drawn, with sandwich errors, as after a robust batch.
        disagreement: After an optimal batch, the p-value for its agreeing with the random pilot. Else None.
        notes: What the user should know about it.
    """

    coefficients: pd.Series
    standard_errors: pd.Series
    covariance: pd.DataFrame
    n: int
    weighted: bool
    disagreement: float | None
    notes: tuple[str, ...]
    _uncertainty: Uncertainty

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals, as the columns `lower` and `upper`."""
        if not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        below, above = self._uncertainty.reaches(self.coefficients.to_numpy(), level)
        return pd.DataFrame({"lower": self.coefficients - below, "upper": self.coefficients + above})

    def __repr__(self) -> str:
        table = pd.DataFrame({"estimate": self.coefficients, "std. error": self.standard_errors})
        ends = self.intervals().set_axis(["95% lower", "95% upper"], axis=1)
        return pd.concat([table, ends], axis=1).to_string(float_format="{:.5g}".format)
