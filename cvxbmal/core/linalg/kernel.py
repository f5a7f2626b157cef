"""The leading features of a Gaussian kernel, by Nyström's method.

They need the eigenvectors of the landmarks' kernel, since few columns must say the most. Kernel ridge regression, as
the assisting learners do it, keeps every landmark and needs only a solve.
"""

import numpy as np

from cvxbmal.core.arrays import Floats

# Up to this many rows are all landmarks, which makes the features exact. It grows with the number wanted.
_LANDMARKS, _LANDMARKS_PER_FEATURE = 1000, 2
_BLOCK_ROWS = 4096


def kernel_features(X: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return at most `count` columns whose row products are near exp(−d² / median d²), for distances d between rows."""
    X, size = X - X.mean(axis=0), max(_LANDMARKS, _LANDMARKS_PER_FEATURE * count)
    landmarks = X if len(X) <= size else X[rng.choice(len(X), size, replace=False)]
    lengths = np.vecdot(landmarks, landmarks)

    def squares(rows: Floats) -> Floats:
        return np.maximum(np.vecdot(rows, rows)[:, None] + lengths - 2 * rows @ landmarks.T, 0.0)

    among = squares(landmarks)
    apart = among[among > 1e-12 * lengths.max()]
    width = float(np.median(apart)) if apart.size else 1.0
    values, vectors = np.linalg.eigh(np.exp(-among / width))
    kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1][:count]
    basis = vectors[:, kept] / np.sqrt(values[kept])
    return np.concatenate(
        [np.exp(-squares(X[j : j + _BLOCK_ROWS]) / width) @ basis for j in range(0, len(X), _BLOCK_ROWS)]
    )
