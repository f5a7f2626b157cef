"""Upper bounds on sensitivities from single precision, at about half the cost. A scan needs no more of most rows.

Rounding a row f and B to float32, and multiplying them there, errs by at most γ |f| |B| in each entry, with γ about
k + 2 roundoffs (Higham, 2002, section 3.5). Let S scale the rows of B to length 1. That error then has a norm of at
most γ √k ‖f S⁻¹‖, which is at most γ √k ‖f B‖ / σ_min(S B). So one relative allowance covers every row.
"""

import math
from collections.abc import Callable

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.linalg.information import flat

# Correctness: twice float32's roundoff, which leaves room for terms of second order.
_ROUNDOFF = 2.0**-23
# Correctness: with the rows of B no further than this factor from length 1, underflow loses less than the second.
_RANGE, _UNDERFLOW = 1e12, 1e-30

# The rest only tune speed.
# With fewer columns the conversion costs what it saves. With more, double precision skips a triangle of zeros.
_LEAST_COLUMNS, _MOST_COLUMNS = 16, 127
# A larger allowance would let too many rows through.
_MOST_ERROR = 0.01
# Rows are converted in pieces of about so many entries, to stay in the cache, and multiplied in tiles of so many rows.
_PIECE_ENTRIES, _TILE = 1 << 16, 128


def screen_for(B: Floats) -> Callable[[Floats], Floats] | None:
    """Return a function that bounds each ‖F_i B‖² from above, or None if there is none that would pay.

    A row that holds NaN or infinity, or that overflows, gets NaN or infinity.
    """
    k = len(B)
    if B.shape != (k, k) or not _LEAST_COLUMNS <= k <= _MOST_COLUMNS:
        return None
    lengths = np.linalg.norm(B, axis=1)
    if not 1 / _RANGE < lengths.min() <= lengths.max() < _RANGE:
        return None
    error, least = (k + 2) * _ROUNDOFF * math.sqrt(k), np.linalg.svd(B / lengths[:, None], compute_uv=False)[-1]
    if error > _MOST_ERROR * least:
        return None
    single, allowance = B.astype(np.float32, order="C"), (1 + (k + 1) * _ROUNDOFF) / (1 - error / least) ** 2
    size, ones = _PIECE_ENTRIES // k // _TILE * _TILE, np.ones(k, np.float32)

    def screen(factors: Floats) -> Floats:
        rows = flat(factors)
        squares, (piece, product) = np.empty(len(rows) + size, np.float32), np.zeros((2, size, k), np.float32)
        with np.errstate(all="ignore"):
            for start in range(0, len(rows), size):
                piece[: len(rows) - start] = rows[start : start + size]
                np.matmul(piece.reshape(-1, _TILE, k), single, out=product.reshape(-1, _TILE, k))
                np.matmul(np.square(product, out=product), ones, out=squares[start : start + size])
            sums = squares[: len(rows)].astype(np.float64)
            if factors.shape[1] > 1:
                sums = sums.reshape(len(factors), -1).sum(axis=1)
            return allowance * sums + _UNDERFLOW

    return screen
