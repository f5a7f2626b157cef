"""A Dask array or frame as pieces that hold whole rows."""

from typing import Any

import numpy as np

from cvxbmal.core.errors import InputError
from cvxbmal.core.pools.fingerprints import Fingerprint, Ledger, fingerprint
from cvxbmal.core.pools.partitions import Partitions, kept_warning_filters

# Dask's steps that leave rows in whatever order they arrived, and those that may put them in order again.
_SHUFFLES = ("DiskShuffle", "P2PShuffle", "HashJoinP2P")
_SORTS = ("SortIndexBlockwise", "SortValuesBlockwise", "MapPartitions")


def is_dask(value: object) -> bool:
    return hasattr(value, "__dask_graph__")


def dask_partitions(data: Any) -> Partitions:
    """Return the pieces. Their sizes come from the pieces themselves, as Dask may cut each query differently."""
    import dask

    ledger = Ledger()
    if not data.ndim:
        raise InputError("A single number is not a pool: pass rows (N, k).")
    if not hasattr(data, "map_partitions"):
        array = data.copy().compute_chunk_sizes() if np.isnan(data.shape).any() else data
        array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        return Partitions(list(array.to_delayed().ravel()), array.chunks[0], True, ledger)
    with kept_warning_filters():
        if hasattr(data, "expr") and _is_shuffled(data.expr.lower_completely()):
            raise InputError(
                "The Dask frame comes from a merge or a shuffle, which may order its rows differently each time, so "
                "its row numbers mean nothing. Fix it first with .persist(), or write it to Parquet and use that."
            )
        pieces = data.to_delayed()
        sizes, prints = zip(*dask.compute(*map(dask.delayed(_measured, pure=False), pieces)), strict=True)
    ledger.enter(dict(enumerate(prints)))
    return Partitions(pieces, sizes, True, ledger)


def _is_shuffled(step: Any) -> bool:
    name = type(step).__name__
    return name in _SHUFFLES or (name not in _SORTS and any(map(_is_shuffled, step.dependencies())))


def _measured(piece: Any) -> tuple[int, Fingerprint]:
    return len(piece), fingerprint(piece if piece.ndim == 2 else piece.to_frame())
