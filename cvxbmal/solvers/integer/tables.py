"""What swapping one use of a row for another does to log Φ, for a table of pairs that is kept up to date.

A swap is two changes of rank one. Each costs a product with one vector, where a fresh start would cost one with a
matrix. Rounding errors build up, so a table is short-lived, and no reported value comes from one.
"""

import numpy as np

from cvxbmal.core.arrays import Bools, Floats, Ints
from cvxbmal.core.criteria.kiefer import SwapForm
from cvxbmal.core.feasible.limits import EXACT, dense
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.core.linalg.information import times

# Correctness: a swap that leaves less than this share of the determinant is taken to make M singular.
_LEAST_VOLUME = 1e-7
# Correctness: the search's ridge leaves more than this, so a swap that leaves less is lost in rounding error.
_NO_VOLUME = 1e-14


class _Products:
    """The products y_iᵀ M⁻¹ y_j of the leaving rows with all, and of each row with itself."""

    def __init__(self, rows: Floats, slots: Ints) -> None:
        self.rows, self.inverse = rows, np.eye(rows.shape[1])
        self.own, self.cross = np.vecdot(rows, rows), rows[slots] @ rows.T

    def volumes(self, slots: Ints) -> Floats:
        """Return the ratio of determinants for each swap."""
        volumes = np.square(self.cross)
        volumes += np.multiply.outer(1 - self.own[slots], 1 + self.own)
        return volumes

    def swap(self, slots: Ints, slot: int, new: int) -> tuple[Floats, Floats]:
        """Add `new`, then remove the row in `slot`. Return each change's products with all rows, and its weight."""
        pair = self.rows[[new, slots[slot]]]
        moved = pair @ self.inverse
        first = 1 / (1 + moved[0] @ pair[0])
        moved[1] -= first * (moved[0] @ pair[1]) * moved[0]
        weights, products = np.array([first, -1 / (1 - moved[1] @ pair[1])]), moved @ self.rows.T
        self.inverse -= moved.T * weights @ moved
        self.own -= weights @ np.square(products)
        self.cross[slot], after = products[0], slots.copy()
        after[slot] = new
        self.cross -= products[:, after].T * weights @ products
        return products, weights


class SwapTable:
    """The changes for swapping each of the `slots`, which are places among `rows` (m, d), for each of those rows.

    A target of lower rank than M may be best estimated by a singular sample, so swaps that lead to one are ranked too.
    Their merits are ratios of two tiny numbers, and the table cannot be updated past them.
    """

    def __init__(self, form: SwapForm, rows: Floats, slots: Ints) -> None:
        self.slots, self._degree = slots.copy(), form.degree
        partial = form.nuisance is not None or (form.B is not None and form.B.shape[1] < len(form.B))
        self._least_volume = _NO_VOLUME if partial else _LEAST_VOLUME
        self._whole = _Products(times(rows, form.whitener), slots)
        self._nuisance = None if form.nuisance is None else _Products(rows @ form.nuisance, slots)
        self._images, self._trace = None if form.B is None else times(rows, form.B), 1.0
        if self._images is not None:
            self._phi, self._cross = np.vecdot(self._images, self._images), self._images[slots] @ self._images.T

    def merits(self) -> Floats:
        """Return a number for each swap that is lower for a better one, and infinite for one that cannot be valued."""
        whole, slots = self._whole, self.slots
        volumes = whole.volumes(slots)
        singular = volumes < self._least_volume
        if self._images is not None:
            merits = np.array([self._phi[slots], whole.own[slots] - 1]).T @ np.array([1 + whole.own, self._phi])
            merits -= 2 * whole.cross * self._cross
            merits /= np.maximum(volumes, self._least_volume, out=volumes)
        elif self._nuisance is not None:
            merits = -volumes / np.maximum(self._nuisance.volumes(slots), _NO_VOLUME)
        else:
            merits = np.negative(volumes, out=volumes)
        np.putmask(merits, singular, np.inf)
        return merits

    def makes_singular(self, slot: int, new: int) -> bool:
        own, old = self._whole.own, self.slots[slot]
        return bool(self._whole.cross[slot, new] ** 2 + (1 - own[old]) * (1 + own[new]) < _LEAST_VOLUME)

    def helps(self, merits: Floats) -> Bools:
        return merits < (-1.0 if self._images is None else 0.0)

    def change(self, merits: Floats) -> Floats:
        """Return the change in log Φ that each finite merit stands for."""
        if self._images is None:
            return -np.log(-merits) / self._degree
        return np.log(np.maximum(1 + merits / self._trace, _LEAST_VOLUME))

    def swap(self, slot: int, new: int) -> None:
        old = self.slots[slot]
        products, weights = self._whole.swap(self.slots, slot, new)
        if self._nuisance is not None:
            self._nuisance.swap(self.slots, slot, new)
        self.slots[slot] = new
        if (images := self._images) is not None:
            for row, product, weight in zip((new, old), products, weights, strict=True):
                image = images[row].copy()
                along = images @ image
                if row == new:
                    self._cross[slot] = along
                self._trace -= weight * along[row]
                along -= weight * along[row] / 2 * product
                self._phi -= 2 * weight * along * product
                self._cross -= (
                    weight * np.array([product[self.slots], along[self.slots]]).T @ np.array([along, product])
                )
                images -= np.multiply.outer(weight * product, image)


class Room:
    """Which swaps among some rows keep the limits."""

    def __init__(self, region: Polytope, counts: Ints, rows: Ints) -> None:
        A, used = dense(region.A[rows]), counts.astype(np.float64) @ region.A
        touched = np.flatnonzero(A.any(axis=0))
        self._A, margin = A[:, touched], EXACT / 4 * np.maximum(np.abs(used), 1.0)
        self._above, self._below = (region.upper - used + margin)[touched], (used - region.lower + margin)[touched]
        self._span = np.ptp(self._A, axis=0) if len(touched) else np.zeros(0)
        # A limit whose coefficients are all 0 or one other number counts rows. Many of those are one product.
        self._counting = np.all((self._A == 0) | (self._span == self._A), axis=0)
        self._members = (self._A != 0).astype(np.float32)

    def barred(self, leaving: Ints, entering: Ints | slice = slice(None)) -> Bools:
        full, bare = self._above < self._span, self._below < self._span
        out, into = self._members[leaving], self._members[entering]
        gained, lost = np.flatnonzero(full & self._counting), np.flatnonzero(bare & self._counting)
        barred = (1 - out[:, gained]) @ into[:, gained].T + out[:, lost] @ (1 - into[:, lost]).T > 0
        for j in np.flatnonzero((full | bare) & ~self._counting):
            gains = self._A[entering, j] - self._A[leaving, j, None]
            barred |= (gains > self._above[j]) | (-gains > self._below[j])
        return barred

    def swap(self, old: int, new: int) -> None:
        self._above += self._A[old] - self._A[new]
        self._below -= self._A[old] - self._A[new]
