"""What swapping one use of a row for another does to log Φ, for a table of pairs that is kept up to date.

A swap is a change of rank two, which BLAS makes in place. Tables are small, so the number of calls sets the cost.
Rounding errors build up, so a table is short-lived, and no reported value comes from one.
"""

import math

import numpy as np
from scipy.linalg.blas import dgemm

from cvxbmal.core.arrays import Bools, Floats, Ints
from cvxbmal.core.criteria.kiefer import SwapForm
from cvxbmal.core.linalg.information import times

# Correctness: a swap that leaves less than this share of the determinant is taken to make M singular.
_LEAST_VOLUME = 1e-7
# Correctness: the search's ridge leaves more than this, so a swap that leaves less is lost in rounding error.
_NO_VOLUME = 1e-14


def _update(table: Floats, share: float, left: Floats, right: Floats) -> None:
    """Add `share` times leftᵀ right to a table in C order."""
    dgemm(share, right.T, left.T, 1.0, table.T, 0, 1, 1)


class _Products:
    """The products y_iᵀ M⁻¹ y_j of the leaving rows with all.

    Attributes:
        grown: For each row, 1 and its product with itself: what adding it does to the determinant.
        left: For each leaving row, the same for removing it, as of the last call of `volumes`.
    """

    def __init__(self, rows: Floats, slots: Ints) -> None:
        self._rows, self._inverse, self.cross = rows, np.eye(rows.shape[1]), rows[slots] @ rows.T
        # The work space, and views of it, which cost as much to make as the arithmetic does.
        self._volumes, self._pair = np.empty_like(self.cross), np.empty((2, len(rows)))
        self._out, self._in = np.ones((2, len(slots))), np.array([1 + np.vecdot(rows, rows), np.zeros(len(rows))])
        self.left, (self.grown, self._closed), (self._first, self._second) = self._out[0], self._in, self._pair

    def volumes(self, slots: Ints, closed: Floats | None = None) -> Floats:
        """Return the ratio of determinants for each swap, plus the entry of `closed` for the row that enters."""
        np.subtract(2.0, self.grown.take(slots), self.left)
        if closed is not None:
            self._closed[:] = closed
        _update(np.square(self.cross, self._volumes), 1.0, self._out, self._in)
        return self._volumes

    def volume(self, old: int, slot: int, new: int) -> float:
        return float(self.cross.item(slot, new) ** 2 + (2 - self.grown.item(old)) * self.grown.item(new))

    def swap(self, slots: Ints, old: int, slot: int) -> tuple[Floats, Floats]:
        """Follow the change of `old` for the row now in its slot. Return Woodbury's 2 × 2 matrix S, and S P.

        P holds the products of the new row and the old with all, and every product falls by its entry of Pᵀ S P.
        P is worked out afresh: read from the table, it would let errors feed on themselves.
        """
        new, rows, pair, first, second = slots.item(slot), self._rows, self._pair, self._first, self._second
        moved = rows.take((new, old), 0).dot(self._inverse)
        # BLAS multiplies by two vectors in turn faster than by both at once.
        self.cross[slot] = rows.dot(moved[0], first)
        rows.dot(moved[1], second)
        added, both, left = 1 + first.item(new), first.item(old), 1 - second.item(old)
        volume = both * both + added * left
        middle = np.array(((left / volume, both / volume), (both / volume, -added / volume)))
        shares = middle.dot(pair)
        _update(self._inverse, -1.0, moved, middle.dot(moved))
        _update(self.cross, -1.0, pair.take(slots, 1), shares)
        pair *= shares
        self.grown -= first
        self.grown -= second
        return middle, shares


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
        self._images = None if form.B is None else np.ascontiguousarray(times(rows, form.B))
        if self._images is not None:
            self._phi, self._cross = np.vecdot(self._images, self._images), self._images[slots] @ self._images.T
            self._merits, self._trace = np.empty_like(self._cross), 1.0

    def merits(self, closed: Floats) -> Floats:
        """Return a number for each swap that is higher for a better one, in memory that the next call reuses.

        It is −∞ for a swap that cannot be valued, and where `closed`, which is 0 for a row that may enter, is −∞.
        """
        whole, slots = self._whole, self.slots
        if self._images is None and self._nuisance is None:
            return whole.volumes(slots, closed)
        volumes, left = whole.volumes(slots), whole.left  # no volume is less than what is left
        singular = volumes < self._least_volume if left.min() < self._least_volume else None
        if singular is not None:
            np.putmask(volumes, singular, self._least_volume)
        if self._nuisance is not None:
            merits = volumes / np.maximum(self._nuisance.volumes(slots), _NO_VOLUME) + closed
        else:  # half the fall in the trace
            merits = np.multiply(whole.cross, self._cross, out=self._merits)
            out, into = (-self._phi.take(slots), left, np.ones(len(slots))), (whole.grown, self._phi, closed)
            _update(merits, 0.5, np.array(out), np.array(into))
            merits /= volumes
        if singular is not None:
            np.putmask(merits, singular, -np.inf)
        return merits

    def makes_singular(self, slot: int, new: int) -> bool:
        return self._whole.volume(self.slots.item(slot), slot, new) < _LEAST_VOLUME

    def helps(self, merits: Floats) -> Bools:
        return merits > (1.0 if self._images is None else 0.0)

    def change(self, merit: float) -> float:
        """Return the change in log Φ that a merit stands for."""
        if self._images is not None:
            return math.log(max(1 - 2 * merit / self._trace, _LEAST_VOLUME))
        least = _LEAST_VOLUME if self._nuisance is None else 0.0
        return -math.log(merit) / self._degree if merit > least else math.inf

    def changes(self, merits: Floats) -> Floats:
        """Return the same for swaps that help."""
        if self._images is None:
            return -np.log(merits) / self._degree
        return np.log(np.maximum(1 - 2 * merits / self._trace, _LEAST_VOLUME))

    def swap(self, slot: int, new: int) -> None:
        slots, old = self.slots, self.slots.item(slot)
        slots[slot] = new
        middle, shares = self._whole.swap(slots, old, slot)
        if self._nuisance is not None:
            self._nuisance.swap(slots, old, slot)
        if (images := self._images) is not None:
            pair = images.take((new, old), 0)
            along, gram = np.array((images.dot(pair[0]), images.dot(pair[1]))), pair.dot(pair.T)
            self._cross[slot] = along[0]
            self._trace -= float(np.vdot(middle, gram))
            _update(along, -0.5, gram, shares)
            terms = np.concatenate((along, shares, along))
            _update(self._cross, -1.0, terms[2:].take(slots, 1), terms[:4])
            _update(images, -1.0, shares, pair)
            along *= shares
            self._phi -= 2 * (along[0] + along[1])
