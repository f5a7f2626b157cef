"""A pool that is computed from another, a block at a time, and never stored."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Floats, Ints, real_array
from cvxbmal.core.errors import InputError
from cvxbmal.core.pools.partitions import Combine, Result
from cvxbmal.core.pools.pool import Maker, Pool, require_finite, require_shape


class MappedPool(Pool):
    """The factors that `function` makes of rows (m, k) of another pool, whenever they are wanted."""

    def __init__(self, source: Pool, function: Callable[[Floats], ArrayLike], error: float = 0.0) -> None:
        """`error` is the relative error of what the function gives, if that is only an estimate."""
        self.source = source
        self.traits = replace(
            source.traits,
            precision=max(source.traits.precision, error),
            error=error,
            root=None,
            sparse=None,
            origin=None,
        )
        first = np.arange(min(2, len(source))) if source.traits.held is None else source.traits.held[:2]
        self._shape = (len(source), *_mapped(function, None, first, source.take(first)).shape[1:])
        require_shape(self._shape)
        self.maker = partial(_mapped, function, self.shape[1:])

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        factors, width = self.maker, max(width, self.shape[1] * self.shape[2])
        return self.source.scan(lambda rows, block: visit(rows, factors(rows, block)), step, combine, width)

    def derivation(self) -> tuple[Pool, Maker]:
        return self.source, self.maker

    def confirm(self, indices: Ints, factors: Floats | None) -> None:
        if self.traits.in_pieces:  # to read the rows again would take a pass
            self.source.confirm(indices, None)
        else:
            super().confirm(indices, factors)

    def _read(self, rows: Any) -> Floats:
        return self.maker(rows, self.source.take(rows))


def _mapped(
    function: Callable[[Floats], ArrayLike], shape: tuple[int, ...] | None, rows: range | Ints, block: Floats
) -> Floats:
    if not len(rows) and shape is not None:
        return np.zeros((0, *shape))
    with np.errstate(all="ignore"):
        if not np.isfinite(block.sum()):
            require_finite(rows, block)
        view = block[:, 0]
        view.flags.writeable = False
        factors = real_array(function(view), "The model's factors").astype(np.float64, copy=False)
    factors = factors[:, None] if factors.ndim == 2 else factors
    if factors.ndim != 3 or len(factors) != len(rows) or shape not in (None, factors.shape[1:]):
        raise InputError(
            f"For {len(rows)} rows the model gave shape {factors.shape}: it must give one result for each row, "
            "(m, p) or (m, r, p), with the same r and p each time."
        )
    return factors


class PaddedPool(Pool):
    """A pool followed by so many blank rows, which are all zero."""

    def __init__(self, source: Pool, blanks: int) -> None:
        self._source, self._shape = source, (len(source) + blanks, *source.shape[1:])
        origin = source if source.traits.origin is None else source.traits.origin
        self.traits = replace(source.traits, labels=None, sparse=None, origin=origin)

    def scan(
        self,
        visit: Callable[[range, Floats], Result],
        step: int = 1,
        combine: Combine[Result] | None = None,
        width: int = 0,
    ) -> Iterator[Result]:
        yield from self._source.scan(visit, step, combine, width)
        rows = range(len(self._source), len(self))
        yield visit(rows, np.zeros((len(rows), *self.shape[1:])))

    def derivation(self) -> tuple[Pool, Maker]:
        source, make = self._source.derivation()
        return PaddedPool(source, len(self) - len(source)), partial(_padded, make, self._source.shape)

    def confirm(self, indices: Ints, factors: Floats | None) -> None:
        real = indices < len(self._source)
        self._source.confirm(indices[real], None if factors is None else factors[real])

    def _read(self, rows: Any) -> Floats:
        factors, real = np.zeros((len(rows), *self.shape[1:])), rows < len(self._source)
        if real.any():
            factors[real] = self._source.take(rows[real])
        return factors


def _padded(make: Maker, shape: tuple[int, int, int], rows: range | Ints, block: Floats) -> Floats:
    """Return what `make` does of the rows of a pool of this shape, and zeros for the blanks after them."""
    if (real := np.asarray(rows) < shape[0]).all():
        return make(rows, block)
    factors = np.zeros((len(rows), *shape[1:]))
    if real.any():
        factors[real] = make(np.asarray(rows)[real], block[real])
    return factors
