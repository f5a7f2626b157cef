"""The pool of candidate rows. Solvers reach it only through `take` and `scan`."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxbmal.core.arrays import EPS, Floats, Ints, real_array
from cvxbmal.core.errors import InputError
from cvxbmal.core.information import BLOCK_ENTRIES, psd_roots
from cvxbmal.core.threads import ordered_map

Result = TypeVar("Result")

_BLOCKS_PER_JOB = 4


class Pool:
    """N candidate rows, of which row i carries the information F_iᵀ F_i.

    Args:
        factors: Rows (N, k) or factors (N, r, k), of any real dtype and memory order.
            An array or memory map is neither copied nor changed.
    """

    def __init__(self, factors: ArrayLike) -> None:
        array = real_array(factors, "pool")
        if array.ndim not in (2, 3) or 0 in array.shape:
            hint = " For a single predictor x, pass x[:, None]." if array.ndim == 1 else ""
            raise InputError(f"pool must have shape (N, k) or (N, r, k), with no side 0, but has {array.shape}.{hint}")
        self._array = array[:, None, :] if array.ndim == 2 else array
        self._shape: tuple[int, ...] = self._array.shape
        self._precision = precision_of(array)

    @staticmethod
    def from_matrices(matrices: ArrayLike) -> "Pool":
        """Return the pool whose rows carry the positive semidefinite `matrices` (N, k, k)."""
        array = real_array(matrices, "matrices")
        if array.ndim != 3 or array.shape[1] != array.shape[2] or 0 in array.shape:
            raise InputError(f"matrices must have shape (N, k, k), but has {array.shape}.")
        source = Pool(array)

        def factorise(rows: range, block: Floats) -> tuple[range, Floats]:
            require_finite(rows, block)
            return rows, psd_roots(block, "The matrix of row {}", source._precision, rows.start)

        parts = list(source.scan(factorise))
        factors = np.zeros((len(array), max(roots.shape[1] for _, roots in parts), array.shape[2]))
        for rows, roots in parts:
            factors[rows.start : rows.stop, : roots.shape[1]] = roots
        pool = Pool(factors)
        pool._precision = source._precision
        return pool

    @property
    def shape(self) -> tuple[int, int, int]:
        """(N, r, k): rows, factors per row, and parameters."""
        n_rows, rank, k = self._shape
        return n_rows, rank, k

    def __len__(self) -> int:
        return self._shape[0]

    def __repr__(self) -> str:
        return "Pool(rows={}, rank={}, parameters={})".format(*self.shape)

    def take(self, indices: ArrayLike) -> Floats:
        """Return the factors (m, r, k) of the rows at these positions."""
        positions = np.asarray(indices, dtype=np.intp)
        factors = self._read(positions)
        require_finite(positions, factors)
        return factors

    def scan(self, visit: Callable[[range, Floats], Result], step: int = 1) -> Iterator[Result]:
        """Yield `visit(positions, factors)` for each block of every `step`-th row, in order.

        Blocks are visited on several threads, and do not depend on how many. They are not checked
        for NaN, which `visit` can usually detect for free.
        """
        n_rows, rank, k = self.shape
        rows = range(0, n_rows, step)
        size = max(256, BLOCK_ENTRIES // (rank * k) // 256 * 256)
        blocks = [rows[start : start + size] for start in range(0, len(rows), size)]
        group = max(1, min(_BLOCKS_PER_JOB, len(blocks) // 16))

        def work(start: int) -> list[Result]:
            return [
                visit(block, self._read(slice(block.start, block.stop, step)))
                for block in blocks[start : start + group]
            ]

        for results in ordered_map(work, range(0, len(blocks), group)):
            yield from results

    def _read(self, rows: slice | Ints) -> Floats:
        return self._array[rows].astype(np.float64, copy=False)


def as_pool(pool: Pool | ArrayLike) -> Pool:
    return pool if isinstance(pool, Pool) else Pool(pool)


def precision_of(array: NDArray[Any]) -> float:
    """Return the relative rounding error to expect in the entries, which sets what counts as collinear."""
    return float(np.finfo(np.float32).eps) if array.dtype.kind == "f" and array.itemsize < 8 else EPS


def require_finite(positions: range | Ints, factors: Floats) -> None:
    """Raise an error that names the first row with a NaN or an infinity."""
    finite = np.isfinite(factors)
    if not finite.all():
        row, factor, column = np.argwhere(~finite)[0]
        raise InputError(
            f"pool has {'NaN' if np.isnan(factors[row, factor, column]) else 'infinity'} in row "
            f"{positions[row]}, column {column}: remove that row or fill in the value."
        )
