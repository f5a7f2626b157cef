"""The same rows under several models.

A row's factors in each scenario stand side by side, padded with zeros to one width. Only the diagonal blocks of their
Gram matrix mean anything, so every matrix that goes with such a pool is a stack, with one block for each scenario.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Floats, Ints, finite_array, is_sparse
from cvxbmal.core.errors import InputError
from cvxbmal.core.pools.mapped import MappedPool
from cvxbmal.core.pools.partitions import Combine, Result
from cvxbmal.core.pools.pool import Pool, Traits, as_pool, block_rows

Maker = Callable[[range | Ints, Floats], Floats]

# These only tune speed. Each scenario costs a call for each block, so a block is sized as if rows were no wider than
# the first. Pools that share no source and are read from disk take blocks of the second many numbers.
_NOMINAL_WIDTH, _ENTRIES_FROM_DISK = 128, 1 << 23


def scenarios_of(pools: Sequence[Pool | ArrayLike], weights: ArrayLike | None) -> Pool:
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
    return (
        pairs[0][0] if len(pairs) == 1 else ScenarioPool([part for part, _ in pairs], np.array([w for _, w in pairs]))
    )


def parts_of(pool: Pool) -> tuple[Sequence[Pool], Floats]:
    """Return the pool of each scenario, and its weight. A plain pool is one scenario."""
    return (pool.pools, pool.weights) if isinstance(pool, ScenarioPool) else ([pool], np.ones(1))


def require_one_model(pool: Pool, who: str) -> Pool:
    if isinstance(pool, ScenarioPool):
        raise InputError(f"{who} takes the rows of one model, not scenarios: pass one of their pools.")
    return pool


class ScenarioPool(Pool):
    """Two or more pools of the same rows, with positive weights that sum to 1. Rows that they share are read once."""

    def __init__(self, pools: Sequence[Pool], weights: Floats) -> None:
        self.pools, self.weights = tuple(pools), weights
        rank, self._width = np.max([pool.shape[1:] for pool in pools], axis=0).tolist()
        self._shape = (len(pools[0]), rank, len(pools) * self._width)
        sources = [pool.source if isinstance(pool, MappedPool) else pool for pool in pools]
        shared = len({id(each if each.traits.origin is None else each.traits.origin) for each in sources}) == 1
        self._source = sources[0] if shared else None
        self._makers = [pool.maker if isinstance(pool, MappedPool) else _unchanged for pool in pools]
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


def _unchanged(rows: range | Ints, block: Floats) -> Floats:
    return block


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
