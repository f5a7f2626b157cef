"""A preconditioned Gram matrix must show what Householder's QR does, or else be refused."""

import numpy as np
import pytest

from cvxbmal.study.matrix.moments import Preconditioner

N = 20_000
COLUMNS = {
    "plain": lambda x, z: z,
    "far from zero": lambda x, z: 1e5 + z,
    "sorted": lambda x, z: np.sort(z),
    "constant": lambda x, z: 0.3 + 0 * z,
    "zero": lambda x, z: 0 * z,
    "collinear": lambda x, z: 0.1 * x + 7,
    "nearly collinear": lambda x, z: x + 1e-9 * z,
    "collinear at first": lambda x, z: x + z * (np.arange(N) > 5000),
    "zero at first": lambda x, z: 1e-30 * x * (np.arange(N) > 5000),
    "outlier": lambda x, z: z + 1e9 * (np.arange(N) == 9000),
    "huge": lambda x, z: 1e170 * z,
    "tiny": lambda x, z: 1e-170 * z,
}
HARD = {"collinear at first", "zero at first", "outlier", "huge", "tiny"}


@pytest.mark.parametrize("first", COLUMNS)
def test_every_combination_of_columns_has_its_true_length(first):
    rng = np.random.default_rng(0)
    for second in COLUMNS:
        x, y, z = rng.standard_normal((3, N))
        X = np.column_stack([np.ones(N), x, COLUMNS[first](x, y), COLUMNS[second](x, z)])
        root = Preconditioner.of(X[:1000]).root(np.array_split(X, 3))
        if root is None:
            assert HARD & {first, second}
            continue
        scale = np.where(X.any(axis=0), np.abs(X).max(axis=0), 1) * np.sqrt(N)
        exact = np.linalg.qr(X / scale, "r")
        directions = np.vstack([np.linalg.svd(exact)[2], np.eye(4)]).T
        ours, theirs = (np.linalg.norm(each @ directions, axis=0) for each in (root / scale, exact))
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-14, err_msg=second)
