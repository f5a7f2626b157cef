"""The pool of candidate rows, in each kind that its constructors make. Solvers use only `take` and `scan`."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import EPS, Floats, Ints, finite_array, is_sparse, real_array
from cvxbmal.core.errors import InputError
from cvxbmal.core.linalg.information import BLOCK_ENTRIES, psd_roots
from cvxbmal.core.pools.lazy import dask_partitions, is_dask
from cvxbmal.core.pools.matching import RowLabels
from cvxbmal.core.pools.partitions import Combine, Result
from cvxbmal.core.threads import ordered_map

Maker = Callable[[range | Ints, Floats], Floats]
"""Makes factors from the positions and the content of a block of another pool."""

MOST_PARAMETERS = 2000
_BLOCKS_PER_JOB = 4
# A model may work in float32, or by an iteration, and so give a row other last digits in other company.
_SAME = 1e-4
# These only tune speed. Each scenario costs a call for each block, so a block is sized as if rows were no wider than
# the first. Pools that share no source and are read from disk take blocks of the second many numbers.
_NOMINAL_WIDTH, _ENTRIES_FROM_DISK = 128, 1 << 23


@dataclass(frozen=True, eq=False)
class Traits:
    """What a pool knows of itself without being read.

    Attributes:
        precision: The relative rounding error to expect in the entries, which sets what counts as collinear.
        error: How far each column may be from the true one, relatively, if it was only estimated.
        slack: How far any criterion's value may be from the true one, relatively, for how the rows were made.
        root: The QR factor of all its rows.
        held: The positions of an even sample that `take` can give at no cost, if other rows are slow to read.
        labels: What its rows are called, if they came from a table.
        in_pieces: Whether it is on disk or on a cluster, so that to take scattered rows costs about a scan.
        sparse: Its rows as a CSR matrix, if they are held so.
        origin: The caller's array or frame, if the pool only wraps it.
    """

    precision: float = EPS
    error: float = 0.0
    slack: float = 0.0
    root: Floats | None = None
    held: Ints | None = None
    labels: RowLabels | None = None
    in_pieces: bool = False
    sparse: Any = None
    origin: Any = None


class Pool:
    """N candidate rows, of which row i carries the information F_iᵀ F_i.

    Args:
        factors: Rows (N, k) or factors (N, r, k), of any real dtype and memory order.
            An array or memory map is neither copied nor changed. A Dask array or frame stays where it is, and a
            SciPy sparse matrix stays sparse.
    """

    traits = Traits()

    def __new__(cls, factors: Any = None, *_: Any, **__: Any) -> "Pool":
        kind = DaskPool if is_dask(factors) else SparsePool if is_sparse(factors) else Pool
        return super().__new__(kind if cls is Pool else cls)

    def __init__(self, factors: ArrayLike) -> None:
        array = real_array(factors, "pool")
        require_shape(array.shape)
        self._array = array[:, None, :] if array.ndim == 2 else array
        self._shape: tuple[int, ...] = self._array.shape
        self.traits = Traits(precision_of(factors, array), labels=RowLabels.of(factors), origin=factors)

    @staticmethod
    def from_matrices(matrices: ArrayLike) -> "Pool":
        """Return the pool whose rows carry the positive semidefinite `matrices` (N, k, k)."""
        array = real_array(matrices, "matrices")
        if array.ndim != 3 or array.shape[1] != array.shape[2] or 0 in array.shape:
            raise InputError(f"matrices must have shape (N, k, k), but has {array.shape}.")
        source = Pool(array)

        def factorise(rows: range, block: Floats) -> tuple[range, Floats]:
            require_finite(rows, block)
            return rows, psd_roots(block, "The matrix of row {}", source.traits.precision, rows.start)

        parts = list(source.scan(factorise))
        factors = np.zeros((len(array), max(roots.shape[1] for _, roots in parts), array.shape[2]))
        for rows, roots in parts:
            factors[rows.start : rows.stop, : roots.shape[1]] = roots
        pool = Pool(factors)
        pool.traits = source.traits
        return pool

    @staticmethod
    def scenarios(pools: "Sequence[Pool | ArrayLike]", weights: ArrayLike | None = None) -> "Pool":
        """Return the same N rows under several models, or several guesses at a model's coefficients.

        With the `weights` π scaled to sum to 1, and Φ_s the criterion in scenario s, a design's value is
        (Σ π_s Φ_s^p)^(1/p): the geometric mean for D, the mean for A, and the worst case for E.
        """
        return _scenarios_of(pools, weights)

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

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        """Yield `visit(positions, factors)` for each block of about every `step`-th row, in order.

        Blocks are visited on several threads, and do not depend on how many. They are not checked
        for NaN, which `visit` can usually detect for free. A pool in pieces uses `combine`, if given,
        to merge neighbouring results where they arise. `width` is how many numbers `visit` makes of a row.
        """
        rows, size = range(0, len(self), step), block_rows(max(width, math.prod(self.shape[1:])))
        blocks = [rows[start : start + size] for start in range(0, len(rows), size)]
        group = max(1, min(_BLOCKS_PER_JOB, len(blocks) // 16))

        def work(start: int) -> list[Result]:
            return [
                visit(block, self._read(slice(block.start, block.stop, step)))
                for block in blocks[start : start + group]
            ]

        for results in ordered_map(work, range(0, len(blocks), group)):
            yield from results

    def even_sample(self, size: int) -> Ints:
        """Return the positions of at most `size` rows that are spread over the pool and cheap to take."""
        held = self.traits.held
        count = len(self) if held is None else len(held)
        places = np.arange(min(size, count)) * count // min(size, count)
        return places if held is None else held[places]

    def derivation(self) -> tuple["Pool", Maker]:
        """Return the pool that is read to get these rows, and the function that makes them from its blocks."""
        return self, lambda rows, block: block

    def confirm(self, indices: Ints, factors: Floats | None) -> None:
        """Raise an error unless the rows at these positions are still those that were scored, `factors`."""
        if factors is None:
            return
        difference = np.abs(self.take(indices) - factors).max(axis=(0, 1), initial=0.0)
        if np.any(difference > (_SAME + 100 * self.traits.error) * np.abs(factors).max(axis=(0, 1), initial=0.0)):
            raise InputError(
                "The pool's rows changed while they were being chosen, so no proof would hold. A model must give the "
                "same factors for a row each time, whichever rows come with it, and the data must stay as it is."
            )

    def _read(self, rows: Any) -> Floats:
        return self._array[rows].astype(np.float64, copy=False)


class DaskPool(Pool):
    """A Dask array or frame. A scan is a map over its chunks, and a reduction of what they return."""

    def __init__(self, factors: Any) -> None:
        self._partitions = dask_partitions(factors)
        shape, dtypes = (len(self._partitions), *factors.shape[1:]), _dtypes(factors)
        require_shape(shape)
        for dtype in (dtype for dtype in dtypes if dtype.kind not in "biuf"):
            raise InputError(f"pool must hold real numbers, not {dtype}: convert it, or use Study.")
        self._shape = (shape[0], 1, shape[1]) if len(shape) == 2 else shape
        self.traits = Traits(
            precision_of(factors, factors), labels=RowLabels.of(factors), origin=factors, in_pieces=True
        )

    def confirm(self, indices: Ints, factors: Floats | None) -> None:
        self._partitions.confirm(indices)

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        return self._partitions.scan(
            partial(_slices, block_rows(max(width, math.prod(self.shape[1:])))), visit, step, combine
        )

    def _read(self, rows: Any) -> Floats:
        distinct, places = np.unique(rows, return_inverse=True)
        parts = self._partitions.take(
            partial(_slices, block_rows(math.prod(self.shape[1:]))), operator.getitem, distinct
        )
        return np.concatenate([np.zeros((0, *self.shape[1:])), *parts])[places]


class SparsePool(Pool):
    """A SciPy sparse matrix, of which only a block or the rows in hand are ever dense."""

    def __init__(self, factors: Any) -> None:
        if factors.ndim != 2 or factors.dtype.kind not in "biuf":
            raise InputError(f"A sparse pool must hold real numbers (N, k), but has {factors.dtype} {factors.shape}.")
        require_shape(factors.shape)
        self._matrix, self._shape = factors.tocsr(), (factors.shape[0], 1, factors.shape[1])
        self.traits = Traits(precision_of(factors, factors), sparse=self._matrix)

    def _read(self, rows: Any) -> Floats:
        return self._matrix[rows].astype(np.float64).toarray()[:, None]


class ScenarioPool(Pool):
    """Two or more pools of the same rows, with positive weights that sum to 1. Rows that they share are read once.

    A row's factors in each scenario stand side by side, padded with zeros to one width. Only the diagonal blocks of
    their Gram matrix mean anything, so every matrix that goes with such a pool is a stack, with a block for each.
    """

    def __init__(self, pools: Sequence[Pool], weights: Floats) -> None:
        self.pools, self.weights = tuple(pools), weights
        rank, self._width = np.max([pool.shape[1:] for pool in pools], axis=0).tolist()
        self._shape = (len(pools[0]), rank, len(pools) * self._width)
        sources, self._makers = zip(*(pool.derivation() for pool in pools), strict=True)
        shared = len({id(each if each.traits.origin is None else each.traits.origin) for each in sources}) == 1
        self._source: Pool | None = sources[0] if shared else None
        traits = [pool.traits for pool in pools]
        self.traits = Traits(
            precision=max(each.precision for each in traits),
            error=max(each.error for each in traits),
            held=traits[0].held if shared else None,
            labels=next((each.labels for each in traits if each.labels is not None), None),
            in_pieces=any(each.in_pieces for each in traits),
        )

    def __repr__(self) -> str:
        return f"Pool(rows={len(self)}, scenarios={len(self.pools)}, parameters={self._width})"

    def columns(self, scenario: int) -> slice:
        """Return where a scenario's factors stand among all."""
        return slice(scenario * self._width, scenario * self._width + self.pools[scenario].shape[2])

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        entries = self.shape[1] * self.shape[2]
        width, shape = max(width, min(entries, _NOMINAL_WIDTH), entries // 8), self.shape[1:]
        if self._source is not None:
            factors = partial(_made, self._makers, shape)
            return self._source.scan(lambda rows, block: visit(rows, factors(rows, block)), step, combine, width)
        rows = range(0, len(self), step)
        size = max(1, _ENTRIES_FROM_DISK // entries) if self.traits.in_pieces else block_rows(width)
        blocks = (rows[start : start + size] for start in range(0, len(rows), size))
        return (visit(block, self._read(np.arange(block.start, block.stop, step))) for block in blocks)

    def confirm(self, indices: Ints, factors: Floats | None) -> None:
        if not self.traits.in_pieces:
            return super().confirm(indices, factors)
        for pool in self.pools if self._source is None else [self._source]:
            pool.confirm(indices, None)
        return None

    def _read(self, rows: Any) -> Floats:
        if self._source is not None:
            return _made(self._makers, self.shape[1:], rows, self._source.take(rows))
        return _side_by_side([pool.take(rows) for pool in self.pools], self.shape[1:])


def _made(makers: Sequence[Maker], shape: tuple[int, int], rows: range | Ints, block: Floats) -> Floats:
    return _side_by_side([maker(rows, block) for maker in makers], shape)


def _side_by_side(parts: list[Floats], shape: tuple[int, int]) -> Floats:
    rank, width = shape[0], shape[1] // len(parts)
    padded = [
        part if part.shape[1:] == (rank, width) else np.pad(part, [(0, 0), (0, rank - r), (0, width - k)])
        for part in parts
        for _, r, k in [part.shape]
    ]
    return np.concatenate(padded, axis=2)


def _scenarios_of(pools: Sequence[Pool | ArrayLike], weights: ArrayLike | None) -> Pool:
    """Scenarios of scenarios are flattened, and those with no weight are left out."""
    if isinstance(pools, Pool) or is_sparse(pools) or getattr(pools, "ndim", 3) < 3 or not (listed := list(pools)):
        raise InputError("pools must be a list, with a pool or an array for each scenario.")
    shares = np.ones(len(listed)) if weights is None else finite_array(weights, "weights")
    if shares.shape != (len(listed),) or shares.min() < 0 or not shares.any():
        raise InputError(f"weights must be {len(listed)} numbers, one for each pool: none negative, and not all 0.")
    given, shares = list(map(as_pool, listed)), shares / shares.max()
    for j, pool in enumerate(given):
        if len(pool) != len(given[0]):
            raise InputError(
                f"Scenario {j} has {len(pool):,} rows, but the first has {len(given[0]):,}: give each the same."
            )
    pairs = [
        (part, share * own)
        for pool, share in zip(given, shares / shares.sum(), strict=True)
        for part, own in zip(*parts_of(pool), strict=True)
        if share > 0
    ]
    parts, weights = zip(*pairs, strict=True)
    return parts[0] if len(parts) == 1 else ScenarioPool(parts, np.array(weights))


def parts_of(pool: Pool) -> tuple[Sequence[Pool], Floats]:
    """Return the pool of each scenario, and its weight. A plain pool is one scenario."""
    return (pool.pools, pool.weights) if isinstance(pool, ScenarioPool) else ([pool], np.ones(1))


def require_one_model(pool: Pool, who: str) -> Pool:
    if isinstance(pool, ScenarioPool):
        raise InputError(f"{who} takes the rows of one model, not scenarios: pass one of their pools.")
    return pool


def block_rows(width: int) -> int:
    """Return how many rows of this many numbers stay in the processor's cache."""
    rows = BLOCK_ENTRIES // width
    return rows // 256 * 256 or max(rows, 16)


def _slices(size: int, chunk: Any) -> Iterator[Floats]:
    chunk = chunk.to_numpy(dtype=np.float64, na_value=np.nan) if hasattr(chunk, "iloc") else chunk
    for start in range(0, len(chunk), size):
        block = np.ma.filled(np.asanyarray(chunk[start : start + size], dtype=np.float64), np.nan)
        yield block[:, None] if block.ndim == 2 else block


def require_shape(shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or 0 in shape:
        hint = " For a single predictor x, pass x[:, None]." if len(shape) == 1 else ""
        raise InputError(f"pool must have shape (N, k) or (N, r, k), with no side 0, but has {shape}.{hint}")


def as_pool(pool: Pool | ArrayLike) -> Pool:
    return pool if isinstance(pool, Pool) else Pool(pool)


def precision_of(source: Any, array: Any) -> float:
    """Return the relative rounding error of the coarsest column. A frame's are lost when it becomes one `array`."""
    dtypes = _dtypes(source if hasattr(source, "iloc") else array)
    short = any(dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8 for dtype in dtypes)
    return float(np.finfo(np.float32).eps) if short else EPS


def _dtypes(data: Any) -> list[Any]:
    return list(data.dtypes) if hasattr(data, "columns") else [data.dtype]


def require_finite(positions: range | Ints, factors: Floats) -> None:
    """Raise an error that names the first row with a NaN or an infinity."""
    finite = np.isfinite(factors)
    if not finite.all():
        row, factor, column = np.argwhere(~finite)[0]
        raise InputError(
            f"pool has {'NaN' if np.isnan(factors[row, factor, column]) else 'infinity'} in row "
            f"{positions[row]}, column {column}: remove that row or fill in the value."
        )
