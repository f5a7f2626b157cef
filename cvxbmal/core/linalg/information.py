"""The two kernels. Row i has factors F_i of shape (r, k), and information F_iᵀ F_i.

A stack of matrices stands for the block-diagonal matrix that they make, as scenarios need.
"""

import threading
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from cvxbmal.core.arrays import EPS, TINY, Floats
from cvxbmal.core.errors import InputError
from cvxbmal.core.threads import ordered_map

# BLAS multiplies matrices this small in place, without first packing them.
_TILE = 256
BLOCK_ENTRIES = 3 << 17
# A product of rows in memory with this many multiplications is shared among threads.
_THREADED_WORK = 1e8
# From this many columns, it pays to skip the zeros of a triangular matrix. It is cut into about so many panels.
_WIDE, _PANELS = 128, 6
# Correctness: Cholesky squares the condition number, so it stands in for QR only above this reciprocal of that.
_WELL_CONDITIONED = 1e-3
# From this many columns it is worth a try even without a guide.
_VERY_WIDE = 512

Guide = tuple[Floats, Floats]
"""An upper triangular matrix that roughly whitens some rows, and its inverse."""


class _Scratch(threading.local):
    """Memory that each thread reuses. Fresh pages for every block would slow a scan by half."""

    def __init__(self) -> None:
        self.memory = np.empty(BLOCK_ENTRIES)


_scratch = _Scratch()


def flat(factors: Floats) -> Floats:
    """Return factors (m, r, k) as one matrix (m·r, k)."""
    m, r, k = factors.shape
    return factors.reshape(m * r, k)


def by_block(factors: Floats, count: int) -> Floats:
    """Return factors (m, r, count·k) as a stack (count, m·r, k)."""
    m, r, width = factors.shape
    return factors.reshape(m * r, count, width // count).transpose(1, 0, 2)


def stacked(blocks: Sequence[Floats]) -> Floats:
    """Return the matrices as a stack, padded with zeros to one shape."""
    stack = np.zeros((len(blocks), *map(max, zip(*(block.shape for block in blocks), strict=True))))
    for padded, block in zip(stack, blocks, strict=True):
        padded[: len(block), : block.shape[1]] = block
    return stack


def transform(factors: Floats, B: Floats, out: Floats | None = None) -> Floats:
    """Return F_i B for each row, with shape (m, r, q). `out` is flat memory to hold it."""
    if B.ndim == 3:
        product = np.empty((*factors.shape[:2], len(B) * B.shape[2]))
        np.matmul(by_block(factors, len(B)), B, out=by_block(product, len(B)))
        return product
    rows, (k, q) = flat(factors), B.shape
    product = np.empty((len(rows), q)) if out is None else out[: len(rows) * q].reshape(len(rows), q)
    tiled = len(rows) - len(rows) % _TILE if len(rows) > 8 * _TILE and k <= 64 else 0
    if tiled:
        B = np.ascontiguousarray(B)
        np.matmul(rows[:tiled].reshape(-1, _TILE, k), B, out=product[:tiled].reshape(-1, _TILE, q))
    elif min(k, q, len(rows)) >= _WIDE:
        tiled = len(_by_panels(rows, B, product, threaded=out is None))
    np.matmul(rows[tiled:], B, out=product[tiled:])
    return product.reshape(*factors.shape[:2], q)


def times(A: Floats, B: Floats) -> Floats:
    """Return A B. Large matrices are shared among threads, and any triangle of zeros is skipped."""
    if B.ndim == 3 or min(*B.shape, len(A)) < _WIDE:
        return A @ B
    if _is_diagonal(A):
        return A.diagonal()[:, None] * B
    return _by_panels(A, B, np.empty((len(A), B.shape[1])), threaded=True)


def _is_diagonal(A: Floats) -> bool:
    return A.shape[0] == A.shape[1] and not A[0, 1:].any() and scipy.linalg.bandwidth(A) == (0, 0)


def is_triangular(A: Floats) -> bool:
    """Whether A is square and upper triangular."""
    return A.shape[0] == A.shape[1] and not A[-1, :-1].any() and scipy.linalg.bandwidth(A)[0] == 0


def _by_panels(A: Floats, B: Floats, out: Floats, threaded: bool) -> Floats:
    def panels(matrix: Floats, count: int) -> list[tuple[slice, int, int]]:
        """Return slices of the rows, each with the range of columns outside which it is zero."""
        edges, dense = np.arange(count + 1) * len(matrix) // count, matrix[-1, 0] and matrix[0, -1]
        found = []
        for span in map(slice, edges[:-1], edges[1:]):
            used = np.array([0, matrix.shape[1] - 1]) if dense else np.flatnonzero(matrix[span].any(axis=0))
            found.append((span, used[0], used[-1] + 1) if len(used) else (span, 0, 0))
        return found

    count = min(_PANELS, 2 * min(B.shape) // _WIDE)
    columns = panels(B.T, 1 if B[-1, 0] and B[0, -1] else count)

    def fill(rows: tuple[slice, int, int]) -> None:
        for span, first, last in columns:
            inner = slice(max(first, rows[1]), min(last, rows[2]))
            np.matmul(A[rows[0], inner], B[inner, span], out=out[rows[0], span])

    list(
        ordered_map(fill, panels(A, count + count % 2), least_each=1)
        if threaded
        else map(fill, [(slice(None), 0, len(B))])
    )
    return out


def sensitivity(factors: Floats, B: Floats) -> Floats:
    """Return φ_i = ‖F_i B‖² for each row."""
    width = factors.shape[1] * B.size // B.shape[-2]
    size = max(1, BLOCK_ENTRIES // width)
    if (work := factors.size * B.shape[-1]) > _THREADED_WORK and size > 1:  # an even number of equal blocks
        size = max(2, -(-len(factors) // (2 * -(-len(factors) // (2 * size)))))
    scores, ones = np.empty(len(factors)), np.ones(width)

    def fill(start: int) -> None:
        product = transform(factors[start : start + size], B, _scratch.memory if size > 1 else None)
        product = np.square(product, out=product).reshape(-1, width)
        np.matmul(product, ones, out=scores[start : start + size])

    starts, large = range(0, len(factors), size), len(factors) > size and work > _THREADED_WORK
    list(ordered_map(fill, starts, least_each=1) if large else map(fill, starts))
    return scores


def weighted(factors: Floats, weights: Floats) -> Floats:
    """Return a matrix whose Gram matrix is Σ w_i F_iᵀ F_i."""
    return flat(factors * np.sqrt(weights)[:, None, None])


def information(factors: Floats, weights: Floats | None = None) -> Floats:
    """Return Σ w_i F_iᵀ F_i."""
    m, _, k = factors.shape

    def part(span: slice) -> Floats:
        rows = flat(factors[span]) if weights is None else weighted(factors[span], weights[span])
        return rows.T @ rows

    if k < _WIDE or factors.size * k < _THREADED_WORK:
        return part(slice(None))
    first, second = ordered_map(part, [slice(m // 2), slice(m // 2, m)], least_each=1)
    return np.add(first, second, out=first)


def packed_information(factors: Floats, blocks: int = 1) -> Floats:
    """Return the upper triangle of each block of F_iᵀ F_i for each row, in the order of `np.triu_indices`."""
    k = factors.shape[2] // blocks
    a, b = (np.add.outer(k * np.arange(blocks), side).ravel() for side in np.triu_indices(k))
    Y = np.ascontiguousarray(factors.transpose(1, 2, 0))
    return np.einsum("rji,rji->ij", Y[:, a], Y[:, b], order="F")


def triangular_root(*blocks: Floats) -> Floats:
    """Return upper triangular R (k, k) with RᵀR = Σ blockᵀ block, without squaring errors that matter."""
    k = blocks[0].shape[1]
    if k >= _WIDE and len(blocks) == 1 and is_triangular(blocks[0]):
        return blocks[0]
    if k >= _VERY_WIDE and sum(map(len, blocks)) >= k and (root := _by_cholesky(*blocks)) is not None:
        return root
    if k >= _WIDE:
        return _wide_root(blocks, k)
    stacked = np.concatenate([*blocks, np.zeros((max(0, k - sum(map(len, blocks))), k))])
    return np.triu(lapack.dgeqrf(stacked, lwork=64 * k)[0][:k])


def _by_cholesky(*blocks: Floats) -> Floats | None:
    """Return the triangular root, if the columns are so far from collinear that their Gram matrix loses nothing."""
    gram = np.zeros((blocks[0].shape[1],) * 2)
    with np.errstate(over="ignore", invalid="ignore"):
        for block in filter(len, blocks):
            if _is_diagonal(block):
                gram[np.diag_indices(len(block))] += np.square(block.diagonal())
            else:
                gram += information(block[:, None])
    scale = np.sqrt(gram.diagonal())
    if not (np.isfinite(scale).all() and scale.min() > TINY**0.25):
        return None
    root, failed = lapack.dpotrf(gram.T, overwrite_a=True)
    return None if failed or lapack.dtrcon(root / scale)[0] < _WELL_CONDITIONED else root


def _wide_root(blocks: tuple[Floats, ...], k: int) -> Floats:
    """Fold in one block at a time, with no work on zeros that are already below the diagonal."""
    root = None
    for block in filter(len, blocks):
        triangular = is_triangular(block)
        if root is None and triangular:
            root = np.array(block, order="F")
        else:
            root = np.zeros((k, k), order="F") if root is None else root
            root = lapack.dtpqrt(k * triangular, 32, root, block, overwrite_a=True)[0]
    return np.zeros((k, k)) if root is None else root


def guide_for(rows: Floats) -> Guide | None:
    """Return the whitening of a sample of rows (m, k), or None if they are near to collinear."""
    R = triangular_root(rows)
    norms = np.linalg.norm(R, axis=0)
    if not (np.isfinite(norms).all() and norms.all() and np.linalg.cond(R / norms) < 1e6):
        return None
    return lapack.dtrtri(R)[0], R


def block_root(rows: Floats, guide: Guide | None) -> Floats:
    """Return `triangular_root(rows)`. Where the guide whitens them, Cholesky does as well, several times faster."""
    if guide is not None:
        gram = information(transform(rows[:, None], guide[0]))
        root, failed = lapack.dpotrf(gram)
        if not failed and np.isfinite(root).all() and lapack.dtrcon(root)[0] > _WELL_CONDITIONED:
            return root @ guide[1]
    return triangular_root(rows)


def psd_roots(matrices: Floats, name: str, precision: float = EPS, first: int = 0) -> Floats:
    """Return F_i with F_iᵀ F_i = M_i for matrices (m, k, k), with as few rows as the highest rank needs.

    `name` is how an error calls a matrix; `{}` in it stands for its position, counted from `first`.
    """
    diagonal = np.einsum("ijj->ij", matrices)
    scale = np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1.0))
    unit = matrices / scale[:, :, None] / scale[:, None, :]
    tolerance = max(1e-6, np.sqrt(precision))
    skew = np.abs(unit - unit.mT).max(axis=(1, 2)) > tolerance
    if skew.any():
        raise InputError(f"{name.format(first + skew.argmax())} is not symmetric: pass an information matrix.")
    values, vectors = np.linalg.eigh((unit + unit.mT) / 2)
    negative = values[:, 0] < -tolerance
    if negative.any():
        raise InputError(
            f"{name.format(first + negative.argmax())} is not positive semidefinite: "
            "pass an information matrix, such as X.T @ X or the inverse of a covariance."
        )
    values[values <= 8 * precision * values[:, -1:]] = 0.0
    rank = max(1, int(np.count_nonzero(values, axis=1).max()))
    # An exactly zero column must stay so: rounding noise there would pass for information.
    roots = np.sqrt(values)[:, :, None] * vectors.mT * (scale * (diagonal > 0))[:, None, :]
    return roots[:, -rank:]
