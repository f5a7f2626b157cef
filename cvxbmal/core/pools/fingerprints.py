"""Noticing that a lazy piece of a pool holds other rows, or the same in another order, than it did before.

A fingerprint is a randomly weighted sum down each column. It costs one product with a vector, and unlike a hash it
allows for the last digits that a sum over many threads may change.
"""

import zlib
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.errors import InputError

Fingerprint = dict[int, tuple[float, float]]
"""For each column, its weighted sum, and how far rounding could move that."""

_STRETCH = 1 << 13
# Of text, only so many cells of a piece are hashed. That is plenty to show a change of order.
_TEXT_PROBES = 2048


class Ledger:
    """The first fingerprint of each piece, which every later one must match."""

    def __init__(self) -> None:
        self._prints: dict[int, Fingerprint] = {}
        self._readings = Counter[int]()

    def enter(self, prints: dict[int, Fingerprint]) -> None:
        for piece, found in prints.items():
            known = self._prints.setdefault(piece, {})
            for column, (total, noise) in found.items():
                if abs(known.setdefault(column, (total, noise))[0] - total) > noise:
                    raise moved("values or order")
            self._readings[piece] += 1

    def is_confirmed(self, piece: int) -> bool:
        return self._readings[piece] > 1


def moved(what: str) -> InputError:
    return InputError(
        f"The Dask collection changed its {what} from one pass to the next, so its row numbers mean nothing. "
        "Fix it first with .persist(), or write it to Parquet and use that."
    )


def fingerprint(piece: Any, columns: Sequence[int] | None = None) -> Fingerprint:
    """Return the fingerprint of an array, or of the columns at these places in a pandas frame."""
    if not len(piece):
        return {}
    if not hasattr(piece, "iloc"):
        array = np.asarray(piece).reshape(len(piece), -1)
        return dict(enumerate(_sums(array))) if array.dtype.kind in "biuf" else {}
    places = range(piece.shape[1]) if columns is None else columns
    return {j: _sums(_as_numbers(piece.iloc[:, j])[:, None])[0] for j in places}


def _as_numbers(column: Any) -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        probes = column.iloc[:: 1 + len(column) // _TEXT_PROBES].tolist()
        return np.array([zlib.crc32(str(cell).encode(errors="replace")) for cell in probes])
    except (ValueError, OverflowError):  # Python cannot hold these values, so no model can use them
        return np.zeros(1)


@cache
def _weights() -> Floats:
    return np.random.default_rng(0).uniform(-1, 1, _STRETCH)


def _sums(array: Any) -> list[tuple[float, float]]:
    sums = []
    with np.errstate(all="ignore"):
        for start in range(0, len(array), _STRETCH):
            part = array[start : start + _STRETCH]
            found = _weights()[: len(part)] @ part
            if not np.isfinite(found).all():
                found = _weights()[: len(part)] @ np.nan_to_num(part.astype(np.float64), nan=np.pi, posinf=1, neginf=-1)
            sums.append(found)
        typical = np.abs(np.nan_to_num(array[:: 1 + len(array) // 64].astype(np.float64), posinf=0, neginf=0))
    totals = np.cos(np.arange(len(sums))) @ np.array(sums)
    precision = np.finfo(array.dtype).eps if array.dtype.kind == "f" else np.finfo(np.float64).eps
    noise = 64 * precision * (np.sqrt(len(array)) * typical.mean(axis=0) + np.abs(sums).max(axis=0))
    return list(zip(totals.tolist(), noise.tolist(), strict=True))
