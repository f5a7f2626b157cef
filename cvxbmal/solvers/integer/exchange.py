"""Local search: swap one row of the sample for one outside it, for as long as that helps."""

import numpy as np

from cvxbmal.core.arrays import Bools, Floats, Ints, largest
from cvxbmal.core.criteria.kiefer import Criterion, inverse_root
from cvxbmal.core.feasible.limits import EXACT, dense
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.feasible.simplex import CappedSimplex
from cvxbmal.core.linalg.information import information, sensitivity
from cvxbmal.core.monitor import Monitor
from cvxbmal.solvers.integer.swaps import exact_changes, has_closed_form, quadratic_changes

# It lets the search compare singular samples, and climb out of them. No reported value includes it.
_SEARCH_RIDGE = 1e-10
_GUIDE_P = 32.0


class Exchange:
    """A search among whitened candidate rows, on top of the information `base`.

    Attributes:
        region: What the limits leave for these rows. A swap that would break one is not made.
        multipliers: Those of the relaxation. They tell which rows are likely to be worth their charge.
        kinds: A label for each row, shared by rows that are equal.
        work: A rough count of microseconds spent. It depends on the input alone, unlike a clock.
    """

    def __init__(
        self,
        factors: Floats,
        base: Floats,
        criterion: Criterion,
        region: CappedSimplex,
        multipliers: Floats,
        monitor: Monitor,
    ) -> None:
        self.factors, self.criterion, self.monitor = factors, criterion, monitor
        self.base = base + _SEARCH_RIDGE * np.eye(len(base))
        self.region, self.multipliers = region, multipliers
        self.kinds = _kinds(factors, region)
        self.work = 0.0
        self._has_copies = self.kinds.max() + 1 < len(factors)

    def information(self, chosen: Bools) -> Floats:
        return self.base + information(self.factors[chosen])

    def log_value(self, chosen: Bools) -> float:
        return float(self.criterion.log_values(self.information(chosen)[None])[0])

    def improve(self, chosen: Bools, good_enough: float, patience: float = 0.0) -> tuple[Bools, float]:
        """Return a sample at least as good as `chosen`, and its log value.

        Stop at the log value `good_enough`, or when no swap closes the share `patience` of the way to it.
        """
        best = chosen, self.log_value(chosen)
        # Single swaps jam against a kink, so they descend a smoothed criterion first.
        if self.criterion.p > _GUIDE_P and len(self.criterion.K) > 1:
            chosen = self._descend(self.criterion.smoothed(_GUIDE_P), chosen, -np.inf, 0.0)
            best = min(best, (chosen, self.log_value(chosen)), key=lambda pair: pair[1])
        chosen = self._descend(self.criterion, chosen, good_enough, patience)
        return min(best, (chosen, self.log_value(chosen)), key=lambda pair: pair[1])

    def _descend(self, criterion: Criterion, chosen: Bools, good_enough: float, patience: float) -> Bools:
        chosen, width = chosen.copy(), 16
        M = self.information(chosen)
        value = float(criterion.log_values(M[None])[0])
        for _ in range(100 + 4 * int(np.count_nonzero(chosen))):  # among singular samples, noise can pass for gain
            if value <= good_enough or self.monitor.out_of_time:
                break
            least_gain = max(1e-12, patience * (value - good_enough) if patience else 0.0)
            swap = self._best_swap(criterion, chosen, M, value - least_gain, width)
            if swap is None:
                break
            leaving, entering, M, value, width = swap
            chosen[leaving], chosen[entering] = False, True
            self.monitor.report("Exchanging rows")
        return chosen

    def _best_swap(
        self, criterion: Criterion, chosen: Bools, M: Floats, to_beat: float, width: int
    ) -> tuple[int, int, Floats, float, int] | None:
        """Try the weakest `width` rows against the strongest outsiders, and widen until a swap helps."""
        m, r, d = self.factors.shape
        whitener = inverse_root(M)
        if whitener is None or chosen.all():
            return None
        guide = criterion.smoothed(4 * _GUIDE_P)
        B = guide.at(whitener).B
        phi = sensitivity(self.factors, B)
        inside, outside = self._distinct(np.flatnonzero(chosen)), self._distinct(np.flatnonzero(~chosen))
        if guide is criterion:  # by convexity, only a swap for a row of higher sensitivity can help
            inside, outside = (
                inside[phi[inside] < phi[outside].max()],
                outside[phi[outside] > phi[inside].min()],
            )
        scores = self.region.shifted(phi, self.multipliers)
        singular = np.abs(whitener).max() ** 2 > 1e-3 / _SEARCH_RIDGE
        exact = has_closed_form(criterion, r) and not singular
        cost_of_pair = 0.01 + 1e-4 * d if exact else 0.01 + 5e-5 * d * d
        cost_of_trial = 4 + d**3 / 200
        self.work += 150 + 1e-4 * m * r * d * d

        while len(inside) and len(outside):
            leaving, entering = (
                inside[largest(-scores[inside], width)],
                outside[largest(scores[outside], 8 * width)],
            )
            out, into = self.factors[leaving], self.factors[entering]
            if exact:
                changes, trials = exact_changes(criterion, whitener, B, out, into), 1
            else:
                changes = quadratic_changes(guide, whitener, out, into, phi[leaving, None] - phi[entering])
                trials = max(4, int(min(32 * width, 100 * width / cost_of_trial)))
            barred = self._barred(chosen, leaving, entering)
            changes[barred] = np.inf
            i, j = np.divmod(largest(-changes.ravel(), trials), len(entering))
            matrices = M + into[j].mT @ into[j] - out[i].mT @ out[i]
            values = np.where(barred[i, j], np.inf, criterion.log_values(matrices))
            self.work += 100 + cost_of_pair * changes.size + cost_of_trial * len(i)
            best = int(values.argmin())
            if values[best] < to_beat:
                return leaving[i[best]], entering[j[best]], matrices[best], values[best], max(16, width // 2)
            seen_all = changes.size == len(inside) * len(outside) and (exact or trials >= changes.size)
            if seen_all or width >= (64 if not exact else 256 if self.region.n_limits else 1024):
                break
            width *= 4
        return None

    def _barred(self, chosen: Bools, leaving: Ints, entering: Ints) -> Bools:
        """Return which swaps would break a limit."""
        barred, region = np.zeros((len(leaving), len(entering)), dtype=bool), self.region
        if isinstance(region, Polytope):
            used, out, into = chosen.astype(float) @ region.A, dense(region.A[leaving]), dense(region.A[entering])
            margin = EXACT / 4 * np.maximum(np.abs(used), 1.0)
            for sign, room in ((1, region.upper - used + margin), (-1, used - region.lower + margin)):
                gains, losses = sign * into, sign * out
                for j in np.flatnonzero(gains.max(axis=0) - losses.min(axis=0) > room):
                    barred |= gains[:, j] > losses[:, j, None] + room[j]
                    self.work += 5 + 1e-3 * barred.size
        return barred

    def _distinct(self, rows: Ints) -> Ints:
        return rows[np.unique(self.kinds[rows], return_index=True)[1]] if self._has_copies else rows


def _kinds(factors: Floats, region: CappedSimplex) -> Ints:
    """Label equal rows alike, by one generic projection. A false match could only cost a swap."""
    entries = factors.reshape(len(factors), -1)
    keys = entries @ np.sqrt(np.arange(2.0, entries.shape[1] + 2) + np.pi)
    keys = region.shifted(keys, np.log(np.arange(region.n_limits) + np.pi))
    order = np.argsort(keys)
    kinds = np.empty(len(keys), dtype=np.intp)
    kinds[order] = np.cumsum(np.diff(keys[order], prepend=keys[order[0]]) > 1e-12 * np.abs(keys[order]))
    return kinds
