"""Plain, slow and independent versions of what the package computes, and pools to try them on."""

import itertools
from dataclasses import dataclass

import numpy as np

EXPONENTS = {"D": 0.0, "A": 1.0, "I": 1.0, "E": np.inf}


def matrices_of(pool):
    factors = np.asarray(pool, dtype=float)
    factors = factors[:, None] if factors.ndim == 2 else factors
    return np.einsum("iaj,iak->ijk", factors, factors)


def kiefer(M, G, p):
    """Φ_p(G M⁻ Gᵀ) for a stack of matrices, inf where the target cannot be estimated."""
    inverse = np.linalg.pinv(M, rtol=1e-12, hermitian=True)
    estimable = np.abs(G @ inverse @ M - G).max(axis=(-2, -1)) < 1e-6 * np.abs(G).max()
    eigenvalues = np.maximum(np.linalg.eigvalsh(G @ inverse @ G.T), 1e-300)
    top = eigenvalues[..., -1]
    if p == 0:
        value = np.exp(np.log(eigenvalues).mean(axis=-1))
    elif np.isinf(p):
        value = top
    else:
        value = top * ((eigenvalues / top[..., None]) ** p).mean(axis=-1) ** (1 / p)
    return np.where(estimable, value, np.inf)


@dataclass
class Case:
    """The arguments of one call, with the definitions of their value."""

    pool: np.ndarray
    n: float
    criterion: object = "D"
    target: object = None
    prior: object = None
    labelled: object = None

    def call(self, function, **more):
        return function(self.pool, self.n, self.criterion, **self.options, **more)

    @property
    def options(self):
        return {"target": self.target, "prior": self.prior, "labelled": self.labelled}

    @property
    def available(self):
        return np.setdiff1d(np.arange(len(self.pool)), [] if self.labelled is None else self.labelled)

    def value(self, weights):
        matrices = matrices_of(self.pool)
        k = matrices.shape[1]
        known = np.zeros((k, k)) if self.prior is None else self.prior
        if self.labelled is not None:
            known = known + matrices[self.labelled].sum(axis=0)
        G = np.eye(k) if self.target is None else np.atleast_2d(self.target)
        if self.criterion == "I":
            G = np.linalg.cholesky(matrices.mean(axis=0)).T
        M = known / self.n + np.tensordot(weights, matrices, 1)
        return kiefer(M, G, EXPONENTS.get(self.criterion, self.criterion))

    def value_of_rows(self, indices):
        return self.value(np.bincount(indices, minlength=len(self.pool)) / self.n)

    def all_samples(self):
        """Every sample, as the rows of a 0/1 matrix."""
        subsets = np.array(list(itertools.combinations(self.available, self.n)))
        chosen = np.zeros((len(subsets), len(self.pool)))
        np.put_along_axis(chosen, subsets, 1.0, axis=1)
        return chosen

    def best_value(self):
        return self.value(self.all_samples() / self.n).min()


def random_case(seed, n_rows=None):
    """A problem with a random criterion, rank, target, prior and kind of row. By default, enumerable."""
    rng = np.random.default_rng(seed)
    k, r = int(rng.integers(2, 6)), int(rng.choice([1, 1, 2, 3]))
    n = int(rng.integers(k, k + 3)) if n_rows is None else int(rng.choice([k, 3 * k, 150]))
    n_rows = n_rows or int(rng.integers(11, 16))
    pool = rng.standard_normal((n_rows, r, k))
    kind = rng.integers(5)
    if kind == 1:
        pool = rng.standard_t(2, pool.shape)
    elif kind == 2:
        pool = rng.integers(-1, 2, pool.shape).astype(float)
        pool[:k, 0] = np.eye(k)
    elif kind == 3:
        pool = pool[np.r_[: k + 3, rng.integers(0, k + 3, n_rows - k - 3)]]
    case = Case(pool[:, 0] if r == 1 else pool, n, ["D", "A", "E", "I", 0.3, 2.5, 40.0][rng.integers(7)])
    if case.criterion != "I" and rng.random() < 0.5:
        q = rng.integers(1, k + 1)
        case.target = [rng.standard_normal((q, k)), np.eye(k)[:q], pool[0, 0]][rng.integers(3)]
    if rng.random() < 0.3:
        root = rng.standard_normal((rng.integers(1, k + 1), k))
        case.prior = root.T @ root
    if rng.random() < 0.3:
        case.labelled = rng.choice(n_rows, 2, replace=False)
    return case


def logistic_pool(n_rows, k, seed=0):
    """The paper's pool: an intercept and standard normals, with every coefficient 1."""
    Z = np.random.default_rng(seed).standard_normal((n_rows, k))
    Z[:, 0] = 1
    return Z * (0.5 / np.cosh(Z.sum(axis=1) / 2))[:, None]


def factor_pool(*codes):
    """An intercept and treatment-coded columns for each array of integer levels."""
    dummies = [code == level for code in codes for level in range(1, code.max() + 1)]
    return np.column_stack([np.ones(len(codes[0])), *dummies])
