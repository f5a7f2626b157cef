"""Rows that are held in pieces, on disk or on a cluster, and the map and reduce that visits them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from cvxbmal.core.arrays import Ints
from cvxbmal.core.threads import ordered_map, single_threaded_blas

Result = TypeVar("Result")
Combine = Callable[[list[Result]], Result]
Blocks = Callable[[Any], Iterable[Any]]

_FAN_IN = 8
# Tasks are sent to a cluster in waves, so that neither it nor the client holds a graph that grows with N.
_PIECES_PER_THREAD = 32


@dataclass(frozen=True)
class Partitions:
    """Attributes:
    pieces: Whatever `blocks` needs to read each piece. On a cluster they may be Dask's delayed values.
    sizes: The number of rows in each.
    on_dask: Whether the work goes to Dask's current scheduler, or else to local threads.
    """

    pieces: Sequence[Any]
    sizes: Sequence[int]
    on_dask: bool = False

    def __len__(self) -> int:
        return int(sum(self.sizes))

    def scan(
        self, blocks: Blocks, visit: Callable[[range, Any], Result], step: int, combine: Combine[Result] | None
    ) -> Iterator[Result]:
        """Yield `visit(positions, block)` in order, for every `step`-th piece. `combine` may merge neighbours."""
        starts = np.cumsum([0, *self.sizes]).tolist()
        filled = [j for j, size in enumerate(self.sizes) if size]
        chosen = filled[min(step, len(filled)) // 2 :: step]
        tasks = [(partial(_visit_piece, blocks, visit, combine, starts[j]), self.pieces[j]) for j in chosen]
        return self._run(tasks, combine)

    def take(self, blocks: Blocks, pick: Callable[[Any, Ints], Result], rows: Ints) -> list[Result]:
        """Return `pick(block, places)` for each block that holds some of the sorted `rows`."""
        starts = np.cumsum([0, *self.sizes])
        groups = np.split(rows, np.searchsorted(rows, starts[1:-1]))
        tasks = [
            (partial(_pick_from_piece, blocks, pick, group - start), piece)
            for group, start, piece in zip(groups, starts, self.pieces, strict=False)
            if len(group)
        ]
        return list(self._run(tasks, None))

    def _run(
        self, tasks: Sequence[tuple[Callable[[Any], list[Result]], Any]], combine: Combine[Result] | None
    ) -> Iterator[Result]:
        if not self.on_dask:
            for results in ordered_map(lambda task: task[0](task[1]), tasks, least_each=1):
                yield from results
            return
        import dask

        wave = _PIECES_PER_THREAD * _cluster_threads()
        for start in range(0, len(tasks), wave):
            level = [dask.delayed(work, pure=False)(piece) for work, piece in tasks[start : start + wave]]
            merge = dask.delayed(partial(_merge, combine), pure=False)
            while len(level) > 1:
                level = [merge(*level[j : j + _FAN_IN]) for j in range(0, len(level), _FAN_IN)]
            yield from level[0].compute(optimize_graph=True)


def is_dask(value: object) -> bool:
    return hasattr(value, "__dask_graph__")


def _cluster_threads() -> int:
    try:
        from distributed import get_client

        return max(2, sum(get_client().nthreads().values()))
    except (ImportError, ValueError):
        return 2


def _visit_piece(
    blocks: Blocks, visit: Callable[[range, Any], Result], combine: Combine[Result] | None, start: int, piece: Any
) -> list[Result]:
    results: list[Result] = []
    with single_threaded_blas():
        for block in blocks(piece):
            if len(block):
                results.append(visit(range(start, start + len(block)), block))
                results = _merge(combine, results) if len(results) > _FAN_IN else results
                start += len(block)
        return _merge(combine, results)


def _pick_from_piece(blocks: Blocks, pick: Callable[[Any, Ints], Result], rows: Ints, piece: Any) -> list[Result]:
    results, start = [], 0
    for block in blocks(piece):
        low, high = np.searchsorted(rows, [start, start + len(block)])
        if high > low:
            results.append(pick(block, rows[low:high] - start))
        if high == len(rows):
            break
        start += len(block)
    return results


def _merge(combine: Combine[Result] | None, *groups: list[Result]) -> list[Result]:
    results = [result for group in groups for result in group]
    return results if combine is None or len(results) < 2 else [combine(results)]


def with_known_shape(array: Any) -> Any:
    """Return the Dask array, with its chunks counted if a filter has left their sizes unknown."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def row_partitions(array: Any) -> Partitions:
    """Return a Dask array of known shape as pieces that hold whole rows."""
    array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
    return Partitions(list(array.to_delayed().ravel()), array.chunks[0], on_dask=True)
