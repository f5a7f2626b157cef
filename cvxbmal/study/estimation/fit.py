"""`Fit`: the public result of a study."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, real_array
from cvxbmal.core.errors import InputError, announce
from cvxbmal.study.estimation.intervals import Uncertainty
from cvxbmal.study.estimation.predictions import Predictions
from cvxbmal.study.fitting.targets import by_name, gradients

# What people who come from statsmodels will try, and ours.
_OURS = {
    "params": "coefficients",
    "bse": "standard_errors",
    "conf_int": "intervals(), whose argument is the level, such as 0.95",
    "cov_params": "covariance",
    "pvalues": "to_frame()['p_value']",
    "summary": "to_frame(), or print the fit",
    "nobs": "n",
    "fittedvalues": "predict()",
    "get_prediction": "predict()",
}
_TITLES = ["estimate", "std. error", "95% lower", "95% upper", "p-value"]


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
    _predictions: Predictions | None

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals, as the columns `lower` and `upper`."""
        if not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        if level <= 0.2:
            announce(
                [f"intervals({level:g}) are {100 * level:g}% intervals. You probably meant intervals({1 - level:g})."]
            )
        below, above = self._uncertainty.reaches(self.coefficients.to_numpy(), level)
        return pd.DataFrame({"lower": self.coefficients - below, "upper": self.coefficients + above})

    def to_frame(self) -> pd.DataFrame:
        """Return by term: `estimate`, `standard_error`, the 95% `lower` and `upper`, and the `p_value` against 0."""
        table = pd.DataFrame({"estimate": self.coefficients, "standard_error": self.standard_errors})
        return table.join(self.intervals()).assign(p_value=self._uncertainty.p_values(self.coefficients.to_numpy()))

    def derive(self, function: Callable[[pd.Series], Any]) -> "Fit":
        """Return the fit of a smooth function of the Series of coefficients, by the delta method.

        It returns a number, or a mapping of them. An example is `lambda b: {"LD50": -b["Intercept"] / b["dose"]}`.
        """
        if not callable(function):
            raise InputError("derive takes a function of the Series of coefficients, such as lambda b: np.exp(b).")
        call, theta = by_name(function, list(self.coefficients.index), "The function"), self.coefficients.to_numpy()

        def values(at: Floats) -> Floats:
            found = call(at)
            found = [value for _, value in found.items()] if hasattr(found, "items") else found
            return np.ravel(real_array(found, "What the function returns")).astype(np.float64)

        with np.errstate(all="ignore"):
            first, estimates = call(theta.copy()), values(theta.copy())
        names = list(first.keys()) if hasattr(first, "items") else ["value"] if np.ndim(first) == 0 else None
        if not len(estimates) or len(estimates) != len(names or estimates):
            raise InputError("The function must return a number, or a mapping with one number for each name.")
        G = gradients(values, theta.copy(), "The function")[0]
        if not G.any(axis=1).all():
            announce(["A value of the function does not change with the coefficients here, so its error shows as 0."])
        found = self._uncertainty.transformed(G)
        found = found if np.allclose(G @ theta, estimates) else replace(found, seen=None)
        return replace(
            self,
            coefficients=pd.Series(estimates, names),
            standard_errors=pd.Series(np.sqrt(np.maximum(found.covariance.diagonal(), 0.0)), names),
            covariance=pd.DataFrame(found.covariance, names, names),
            _uncertainty=found,
            _predictions=None,
        )

    def predict(self, table: Any = None) -> pd.DataFrame:
        """Return a row for each row of the study's table, or of another that has its predictors.

        The columns are the `mean` response and its 95% `lower` and `upper`, or for categories each one's probability. A
        row that lacks a predictor gets NaN.
        """
        if self._predictions is None:
            raise InputError(
                "This fit has no model to predict with: it was derived, or unpickled. Use the study's own."
            )
        frame, notes = self._predictions.frame(table)
        announce(notes)
        return frame

    def __getstate__(self) -> dict[str, Any]:
        """A stored fit is its numbers, and never the table behind it."""
        return vars(self) | {"_predictions": None}

    def __deepcopy__(self, _: Any) -> "Fit":
        return replace(
            self, **{name: getattr(self, name).copy() for name in ("coefficients", "standard_errors", "covariance")}
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            raise AttributeError(
                f"A Fit has no attribute {name!r}" + (f": use {_OURS[name]}." if name in _OURS else "")
            )

    def __repr__(self) -> str:
        return titled(self).to_string(float_format="{:.5g}".format, formatters={"p-value": "{:.2g}".format})


def titled(fit: Fit) -> pd.DataFrame:
    """Return the fit's frame, with headings for people. A share's p-value against 0 would say nothing."""
    table = fit.to_frame().set_axis(_TITLES, axis=1)
    return table if fit._uncertainty.seen is None else table.drop(columns="p-value")
