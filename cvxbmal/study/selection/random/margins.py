"""The cheapest chances after which each interval is forecast to reach no further than its margin.

The forecast is as uncertain as the variance of the labels so far. So each variance is taken at an upper quantile,
placed so that most studies meet all their margins without another round.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from cvxbmal.core.arrays import TINY, Floats, Ints
from cvxbmal.core.errors import InfeasibleError, InputError
from cvxbmal.study.estimation.clusters import Clustering
from cvxbmal.study.estimation.intervals import reaches
from cvxbmal.study.selection.random.chances import Aim, ChanceProblem, Optimum, OutOfReachError
from cvxbmal.study.selection.random.targets import SUCCESS
from cvxbmal.study.selection.random.variances import Calibration

# The range of n is for so many standard errors either way.
_RANGE_Z = 1.645
_MOST_REFINEMENTS, _SETTLED = 6, 0.08
_LEAST_ROWS = 5
# However few labels are added, an assistant is learnt afresh, which moves a variance by about this share.
_RELEARNING = 0.05
# Even a variance that is known moves by this share, with the luck of the draw.
_LUCK = 0.012
# One quarter, and a little for the correction for leverage.
_LARGEST_SHARE_VARIANCE = 0.253
# Doubt about how alike a cluster's rows are counts for no more than this, since another round will dispel it.
_MOST_SHARED_DOUBT = 0.35
_CURVE = (2.0, 1.5, 1.25, 0.8, 2 / 3, 0.5)


@dataclass(frozen=True)
class Outlook:
    """What turns the variance that the model expects of the draws into each coefficient's margin.

    Attributes:
        scales: The factor on that variance.
        census: What is added to it.
        doubt: The standard error of the logarithm of their sum.
        z: How many of those are allowed for.
        spreads: For shares only, each one's p (1 − p).
        ceiling: The most that may be allowed, as a factor. A share's variance is largest at one half.
        inflation: A further factor, for the correction for leverage or for the luck of the draw.
    """

    scales: Floats
    census: Floats
    doubt: Floats
    freedom: Floats
    spreads: Floats | None
    z: float = 0.0
    ceiling: Floats | float = np.inf
    inflation: Floats | float = 1.0

    def variances(self, drawn: Floats) -> Floats:
        return self.scales * drawn + self.census

    def margins(self, variances: Floats) -> Floats:
        caution = np.minimum(np.exp(self.z * self.doubt), self.ceiling)
        cautious = variances * self.inflation * caution
        if self.spreads is None:
            return reaches(cautious, cautious, self.freedom, None)[0]
        shares = 0.5 - np.sqrt(np.maximum(0.25 - self.spreads * caution, 0.0))
        return reaches(shares, cautious, self.freedom, cautious)[1]

    def most(self, margins: Floats) -> Floats:
        """Return the largest variances that meet these margins. A margin rises with its variance, so this bisects."""
        low, high = np.log(margins**2) - 60, np.log(margins**2)
        for _ in range(60):
            met = self.margins(np.exp(middle := (low + high) / 2)) <= margins * (1 - 1e-8)
            low, high = np.where(met, middle, low), np.where(met, high, middle)
        return np.exp(low)


@dataclass(frozen=True, eq=False)
class Forecast:
    """The variances of some coefficients, for any chances on a problem's candidates.

    Attributes:
        terms: The coefficients' places in the model.
        V: v for each of them and each candidate, at a dispersion of 1.
        census: The variances of a fit to all rows at that dispersion, or 0 if that fit is what is estimated.
        dispersion: The model's, for when there is no calibration. It is None if the family has none.
    """

    problem: ChanceProblem
    terms: Ints
    V: Floats
    census: Floats
    dispersion: float | None
    of_shares: bool
    calibration: Calibration | None
    clustering: Clustering | None = None

    def drawn(self, q: Floats) -> Floats:
        """Return the variance that the draws add. Rows with no chance leave the others more influence."""
        covered = self.covered(q)
        return np.where(covered > 0, self.V @ self.problem.weights(q) / np.maximum(covered, 1e-12) ** 2, np.inf)

    def covered(self, q: Floats) -> Floats:
        """Return the share of the influence on each coefficient that lies in rows with some chance."""
        shares = self.V @ self.problem.stands_for(q) / np.maximum(self.V @ self.problem.stands_for(1 + q), TINY)
        return shares * (shares > 1e-12)

    def outlook(self, found: Optimum | None = None, weights: Floats | None = None) -> Outlook:
        """Return the outlook near these chances, which put these `weights` on the coefficients."""
        outlook = self._independent(found, weights)
        if (clustering := self.clustering) is None:
            return outlook
        freedom, census = clustering.final_freedom[self.terms], outlook.census + clustering.shared[self.terms]
        outlook = replace(outlook, census=census, freedom=np.minimum(outlook.freedom, freedom))
        if found is None or self.calibration is None:
            return outlook
        shared = clustering.error[self.terms] / np.maximum(outlook.variances(self.drawn(found.q)), TINY)
        return replace(
            outlook, doubt=np.sqrt(outlook.doubt**2 + np.minimum(shared, _MOST_SHARED_DOUBT) ** 2 + 2 / freedom)
        )

    def _independent(self, found: Optimum | None, weights: Floats | None) -> Outlook:
        if (calibration := self.calibration) is None:
            return self._assumed(found)
        drawn = calibration.drawn(1.0 if weights is None else self._rarity(calibration, weights))[self.terms]
        whole, J = calibration.census[self.terms], len(self.terms)
        largest = _LARGEST_SHARE_VARIANCE if self.of_shares else np.inf
        most_drawn = largest / calibration.mean_left[self.terms]
        scales, spreads = np.minimum(drawn.factor, most_drawn), np.minimum(whole.factor, largest)
        first = Outlook(
            scales, spreads * self.census, np.zeros(J), np.full(J, np.inf), spreads if self.of_shares else None
        )
        if found is None:
            return first
        added, now = self.drawn(found.q), calibration.estimate.uncertainty
        now = now if self.clustering is None else self.clustering.independent
        final, held = np.maximum(first.variances(added), TINY), now.covariance.diagonal()[self.terms]
        # The labels in hand will be this share of the final information, and about them there is no doubt.
        so_far = scales * self.drawn(0 * found.q) if self.problem.had.all() else None
        share = np.clip(final / np.maximum(held if so_far is None else so_far + first.census, TINY), 1e-6, 1.0)
        errors = drawn.error * scales / drawn.factor * added + whole.error * spreads / whole.factor * self.census
        ceiling = (most_drawn * added + largest * self.census) / final if self.of_shares else np.inf
        if so_far is not None:
            scales = scales * (np.maximum(held - first.census, TINY) / (so_far + TINY)) ** share
        return replace(
            first,
            scales=scales,
            doubt=np.hypot(errors / final * np.sqrt(1 - share), _RELEARNING * (calibration.estimate.gain is not None)),
            freedom=np.broadcast_to(now.freedom, len(now.covariance))[self.terms] / share,
            ceiling=np.maximum(ceiling, 1.0) ** (1 - share),
            inflation=1 + _LUCK,
        )

    def _assumed(self, found: Optimum | None) -> Outlook:
        """Return the outlook if the model and its dispersion are right."""
        J = len(self.terms)
        scale = np.full(J, self.dispersion or 1.0)
        spare = np.full(J, np.inf) if found is None or self.dispersion is None else self._effective_size(found.q) - 1
        spreads = scale if self.of_shares else None
        return Outlook(scale, scale * self.census, np.zeros(J), spare, spreads, inflation=1 + 1 / spare)

    def _effective_size(self, q: Floats) -> Floats:
        """Return how many labels, in effect, each variance will be estimated from."""
        stands_for, rarity = self.problem.stands_for(q), 1 / np.maximum(self.problem.total(q), 1e-12)
        shares = self.V / np.maximum(self.V @ (stands_for * rarity), TINY)[:, None]
        return np.maximum(1 / np.maximum(shares**2 @ (stands_for * rarity**3), 1e-12), 3.0)

    def _rarity(self, calibration: Calibration, weights: Floats) -> Floats:
        """Return 1/π at the labelled rows up to a factor, by the threshold form without its prices."""
        importance = np.sqrt(weights @ calibration.revealed[self.terms])
        return 1 / np.maximum(importance, 0.1 * importance.mean() + TINY)


@dataclass(frozen=True)
class Purchase:
    """The size and cost of the cheapest batch for the margins, each multiplied by `factor`."""

    factor: float
    n: float
    cost: float


@dataclass(frozen=True, eq=False)
class MarginSearch:
    """The search for the cheapest chances that meet a margin on each of a forecast's coefficients."""

    forecast: Forecast
    margins: Floats
    names: list[str]

    @cached_property
    def answer(self) -> tuple[Optimum, Outlook]:
        """If the cautious forecast cannot be met, a central or a hopeful one is. Only then is it out of reach."""
        for z in (None, 0.0):
            with contextlib.suppress(OutOfReachError):
                return self._cheapest(1.0, z)
        return self._cheapest(1.0, -_RANGE_Z)

    def sizes(self) -> tuple[float, float] | None:
        """Return the range of n that the uncertainty of the labels so far allows."""
        problem, outlook = self.forecast.problem, self.answer[1]

        def size(z: float) -> float:
            try:
                return problem.size(problem.relaxed(self._aim(replace(outlook, z=z), 1.0)).q)
            except InfeasibleError:
                return math.inf

        z = max(_RANGE_Z, outlook.z + 0.3)
        return (size(-z), size(z)) if outlook.doubt.any() else None

    def curve(self) -> list[Purchase]:
        """Return what wider and narrower margins would take, as far as they can be reached."""
        problem, found = self.forecast.problem, {}
        for factor in _CURVE:
            try:
                found[factor] = self._cheapest(factor)[0]
            except InfeasibleError:
                break
        return [Purchase(k, problem.size(found[k].q), problem.spend(found[k].q)) for k in found]

    @cached_property
    def _largest(self) -> Optimum:
        return Optimum(self.forecast.problem.widest, 0.0, 0.0, np.ones(len(self.margins)))

    @cached_property
    def _most_drawn(self) -> Floats:
        """What the draws would add to each variance if it rested on `_LEAST_ROWS` rows. A fit needs about that many."""
        V, stands_for = self.forecast.V, self.forecast.problem.stands_for(self._largest.q)
        shares = V / np.maximum(V @ stands_for, TINY)[:, None]
        return V @ stands_for * np.maximum(1 / np.maximum(shares**2 @ stands_for, TINY) / _LEAST_ROWS - 1, 0.01)

    def _aim(self, outlook: Outlook, factor: float) -> Aim:
        """Rows that the limits rule out leave the others more influence. If those are all, no margin can be met."""
        covered = self.forecast.covered(self._largest.q)
        if not covered.all():
            raise OutOfReachError(1.0 * (covered == 0), "")
        scales = outlook.scales / covered**2
        most = np.minimum(outlook.most(factor * self.margins), scales * self._most_drawn + outlook.census)
        return Aim(self.forecast.V * (scales / most)[:, None], outlook.census / most, np.ones(len(most)))

    def _cheapest(self, factor: float, z: float | None = None) -> tuple[Optimum, Outlook]:
        """The outlook depends a little on the chances, so each is found from the other. z is cautious if None."""
        forecast, problem = self.forecast, self.forecast.problem

        def near(found: Optimum, weights: Floats | None) -> Outlook:
            outlook = forecast.outlook(found, weights)
            return self._cautious(outlook, found, factor) if z is None else replace(outlook, z=z)

        try:
            outlook = replace(forecast.outlook(), z=z or 0.0)
            for step in range(_MOST_REFINEMENTS):
                found, before = problem.relaxed(self._aim(outlook, factor)), outlook.scales
                outlook = near(found, found.multipliers * outlook.scales / outlook.most(factor * self.margins))
                if step and np.allclose(outlook.scales, before, _SETTLED, 0.0):
                    break
                outlook = replace(outlook, scales=np.sqrt(outlook.scales * before)) if step else outlook
            return problem.best(self._aim(outlook, factor)), outlook
        except OutOfReachError:  # if any batch will do, it is nearly the largest, whose outlook is the kindest
            outlook = near(self._largest, None)
            return problem.best(self._aim(outlook, factor)), outlook

    def _cautious(self, outlook: Outlook, found: Optimum, factor: float) -> Outlook:
        """Return the outlook whose z gives the chance `SUCCESS` that independent margins are all met."""
        if not outlook.doubt.any():
            return outlook
        variances, doubt = outlook.variances(self.forecast.drawn(found.q)), np.maximum(outlook.doubt, 1e-9)
        room = np.log(outlook.most(factor * self.margins) / np.maximum(variances, TINY))

        def excess(z: float) -> float:
            shift = np.max(z * doubt - room)  # more labels add the same room to each
            scores = np.where(found.multipliers > 1e-6 * found.multipliers.max(), z, (room + shift) / doubt)
            return float(scipy.special.ndtr(scores).prod()) - SUCCESS

        return replace(outlook, z=scipy.optimize.brentq(excess, 0.0, 6.0, xtol=1e-3))

    def require_reachable(self) -> None:
        try:
            _ = self.answer
        except OutOfReachError as error:
            raise self.out_of_reach(error) from None

    def out_of_reach(self, error: InfeasibleError) -> InputError:
        """Return the error that gives the best margins that can be reached, and why no better can."""
        low, high = 1.0, math.inf
        while high > 1.003 * low and low < 1e12:
            middle = max(2.0, low**2) if high == math.inf else math.sqrt(low * high)
            try:
                self._cheapest(middle, 0.0)
                high = middle
            except InfeasibleError as nearer:
                low, error = middle, nearer
        j, limits = (int(error.multipliers.argmax()), error.limits) if isinstance(error, OutOfReachError) else (0, "")
        hopeful = self.forecast.outlook(self._largest)
        reasons, remedy = [f"the limits allow no better ({limits})"] * bool(limits), "loosen them"
        if not limits or np.any(hopeful.census >= hopeful.most(self.margins)):
            reasons.append(
                "even a fit to every row that can be labelled is uncertain about the population behind the table"
            )
            remedy = "if only this table matters, pass about='table' (--about table)"
        reason = ", and ".join(reasons)
        start = f"A margin of {self.margins[j]:g} on {self.names[j]!r} cannot be reached."
        if high == math.inf:
            return InputError(
                f"{start} Nor can any, since the limits allow too few of the rows that bear on it: loosen them."
            )
        others = "" if np.ptp(self.margins) == 0 else ", with the other margins widened in proportion"
        best = _rounded_up(high * self.margins[j])
        return InputError(f"{start} The best is {best}{others}, since {reason}. Ask for that, or {remedy}.")


def _rounded_up(number: float) -> str:
    step = 10.0 ** (math.floor(math.log10(number)) - 2)
    return f"{math.ceil(number / step) * step:.3g}"
