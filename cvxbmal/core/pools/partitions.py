"""Rows that are held in pieces, on disk or on a cluster, and the map and reduce that visits them."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from cvxbmal.core.arrays import Ints
from cvxbmal.core.holds import SharedHold
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.pools.fingerprints import Fingerprint, Ledger, fingerprint, moved
from cvxbmal.core.threads import ordered_map, single_threaded_blas

Result = TypeVar("Result")
Combine = Callable[[list[Result]], Result]
Blocks = Callable[[Any], Iterable[Any]]
Scan = Callable[..., Iterator[Any]]
"""Takes a function of each block's positions and content, and `combine=`. It yields the results in order."""
_Done = tuple[list[Result], dict[int, Fingerprint]]

_FAN_IN = 8
# These only tune speed. A thinned scan reads the start of at least so many pieces, since the table may be sorted. A
# piece that is alone, and has so many rows, is shared among threads.
_LEAST_PLACES, _LONG_PIECE = 3, 300_000
# Tasks are sent to a cluster in waves, so that neither it nor the client holds a graph that grows with N.
_PIECES_PER_THREAD = 32

kept_warning_filters = SharedHold(lambda: partial(setattr, warnings, "filters", warnings.filters))
"""pandas swaps the list of filters in and out as it works, and on two threads can leave the wrong one in place."""


@dataclass(frozen=True)
class Partitions:
    """The pieces of a pool or a table, in order.

    Attributes:
        pieces: Whatever `blocks` needs to read each piece. On a cluster they may be Dask's delayed values.
        sizes: The number of rows in each.
        on_dask: Whether the work goes to Dask's current scheduler, or else to local threads.
        ledger: For pieces that are computed afresh at each pass, what they held before.
    """

    pieces: Sequence[Any]
    sizes: Sequence[int]
    on_dask: bool = False
    ledger: Ledger | None = None

    def __len__(self) -> int:
        return int(sum(self.sizes))

    @property
    def first(self) -> Any:
        """The first piece that has any rows."""
        return next(piece for piece, size in zip(self.pieces, self.sizes, strict=True) if size)

    def scan(
        self,
        blocks: Blocks,
        visit: Callable[[range, Any], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        columns: Sequence[int] | None = None,
    ) -> Iterator[Result]:
        """Yield `visit(positions, block)` in order, for about one row in `step`. `combine` may merge neighbours.

        `columns` are the places of those that are read, if not all are.
        """
        starts = np.cumsum([0, *self.sizes]).tolist()
        filled = [j for j, size in enumerate(self.sizes) if size or self.ledger is not None]
        count = min(len(filled), max(round(len(filled) / step), 1 if self.on_dask else _LEAST_PLACES))
        chosen = [filled[(2 * j + 1) * len(filled) // (2 * count)] for j in range(count)]
        share = 1 if self.on_dask else min(1, len(filled) / (step * count))
        spans = {j: range(starts[j], starts[j] + math.ceil(share * self.sizes[j])) for j in chosen}
        shared = count == 1 and len(self) > _LONG_PIECE and not self.on_dask
        tasks = {j: partial(_visit_piece, blocks, visit, combine, rows, shared) for j, rows in spans.items()}
        return self._run(tasks, combine, columns)

    def take(
        self, blocks: Blocks, pick: Callable[[Any, Ints], Result], rows: Ints, columns: Sequence[int] | None = None
    ) -> list[Result]:
        """Return `pick(block, places)` for each block that holds some of the sorted `rows`."""
        starts = np.cumsum([0, *self.sizes])
        groups = enumerate(np.split(rows, np.searchsorted(rows, starts[1:-1])))
        tasks = {j: partial(_pick_from_piece, blocks, pick, group - starts[j]) for j, group in groups if len(group)}
        return list(self._run(tasks, None, columns))

    def confirm(self, rows: Ints) -> None:
        """Read again each piece that holds some of these rows, unless two readings of it have agreed already."""
        if self.ledger is not None:
            holders = np.unique(np.searchsorted(np.cumsum(self.sizes), rows, side="right")).tolist()
            list(self._run({j: _nothing for j in holders if not self.ledger.is_confirmed(j)}, None, None))

    def _run(
        self,
        tasks: Mapping[int, Callable[[Any], list[Result]]],
        combine: Combine[Result] | None,
        columns: Sequence[int] | None,
    ) -> Iterator[Result]:
        numbers = list(tasks)
        with kept_warning_filters():
            if not self.on_dask:
                for results in ordered_map(lambda j: tasks[j](self.pieces[j]), numbers, least_each=1):
                    yield from results
                return
            import dask

            wave, merge = _PIECES_PER_THREAD * _cluster_threads(), dask.delayed(partial(_gather, combine), pure=False)
            for start in range(0, len(numbers), wave):
                level = []
                for j in numbers[start : start + wave]:
                    size = None if self.ledger is None else self.sizes[j]
                    level.append(dask.delayed(partial(_work, tasks[j], j, size, columns), pure=False)(self.pieces[j]))
                while len(level) > 1:
                    level = [merge(*level[j : j + _FAN_IN]) for j in range(0, len(level), _FAN_IN)]
                results, prints = level[0].compute(optimize_graph=True)
                if self.ledger is not None:
                    self.ledger.enter(prints)
                yield from results


def reduced(
    scan: Scan, visit: Callable[[range, Any], Result], combine: Combine[Result], stage: str, size: int, monitor: Monitor
) -> Result:
    """Return `combine` of what `visit` makes of every block, holding few results at once, and report progress."""

    def merge(parts: list[tuple[int, Result]]) -> tuple[int, Result]:
        return parts[-1][0], combine([result for _, result in parts])

    parts: list[tuple[int, Result]] = []
    for part in scan(lambda rows, block: (rows.stop, visit(rows, block)), combine=merge):
        parts = [*parts, part] if len(parts) < _FAN_IN else [merge([*parts, part])]
        monitor.report(stage, part[0] / size)
    return merge(parts)[1]


def merged(combine: Combine[Result] | None, *groups: list[Result]) -> list[Result]:
    """Return the results of neighbouring groups of blocks: as one, if there is a way to `combine` them."""
    results = [result for group in groups for result in group]
    return results if combine is None or len(results) < 2 else [combine(results)]


def _cluster_threads() -> int:
    try:
        from distributed import get_client

        return max(2, sum(get_client().nthreads().values()))
    except (ImportError, ValueError):
        return 2


def _work(
    task: Callable[[Any], list[Result]], number: int, size: int | None, columns: Sequence[int] | None, piece: Any
) -> _Done[Result]:
    if size is not None and len(piece) != size:
        raise moved("number of rows")
    with single_threaded_blas():
        return task(piece), {} if size is None else {number: fingerprint(piece, columns)}


def _gather(combine: Combine[Result] | None, *parts: _Done[Result]) -> _Done[Result]:
    prints = {number: found for _, each in parts for number, found in each.items()}
    return merged(combine, *(results for results, _ in parts)), prints


def _nothing(_: Any) -> list[Any]:
    return []


def _visit_piece(
    blocks: Blocks,
    visit: Callable[[range, Any], Result],
    combine: Combine[Result] | None,
    rows: range,
    shared: bool,
    piece: Any,
) -> list[Result]:
    """Visit these first rows of the piece. If it is `shared`, other threads visit the blocks that this one reads."""
    results: list[Result] = []
    for result in (ordered_map if shared else map)(lambda job: visit(*job), _placed(blocks(piece), rows)):
        results = [*results, result] if len(results) < _FAN_IN else merged(combine, results, [result])
    return merged(combine, results)


def _placed(blocks: Iterable[Any], rows: range) -> Iterator[tuple[range, Any]]:
    for block in filter(len, blocks):
        yield rows[: len(block)], block if len(block) <= len(rows) else block[: len(rows)]
        if not (rows := rows[len(block) :]):
            return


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
