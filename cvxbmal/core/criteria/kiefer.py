"""Kiefer's Φ_p of the covariance Σ = K M⁻¹ Kᵀ, with its first and second derivatives.

Everything is in terms of log Φ, which is convex in M, does not overflow, and has derivative
−‖F_i B‖² in the weight of row i, for a matrix B with tr(Bᵀ M B) = 1.
"""

import contextlib
import math
import numbers
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError, suggest
from cvxbmal.core.linalg.information import information, is_triangular, sensitivity, times, transform
from cvxbmal.core.linalg.rank import column_norms, spanning_rows

_EXPONENTS = {"D": 0.0, "A": 1.0, "E": math.inf, "I": 1.0, "G": math.inf}
PREDICTING = ("I", "G")
"""The criteria whose target is the pool's own predictions."""
# Up to this many entries of M, the Hessian is kept as their features, however few the rows.
FEW_FEATURES = 2000
# Jacobi's SVD is slow past this many parameters, and is then used only where nothing else will do.
_MOST_JACOBI = 100


def parse_criterion(criterion: object) -> tuple[str, float]:
    """Return the name and the exponent p of a criterion given as a letter or a number."""
    if isinstance(criterion, str):
        letter = criterion.strip().upper()
        if letter in _EXPONENTS:
            return letter, _EXPONENTS[letter]
        near = f" {suggest(letter[:1], _EXPONENTS)}" if letter[:1] in _EXPONENTS else ""
        raise InputError(f"Unknown criterion {criterion!r}: use D, A, E, I, G or a number p ≥ 0.{near}")
    if isinstance(criterion, bool) or not isinstance(criterion, numbers.Real) or not float(criterion) >= 0:
        raise InputError(f"criterion must be D, A, E, I, G or a number p from 0 to inf, not {criterion!r}.")
    p = float(criterion)
    return next((name for name, exponent in _EXPONENTS.items() if exponent == p), f"Φ_{p:g}"), p


def log_power_mean(logs: Floats, p: float, weights: Floats | None = None) -> Floats:
    """Return log (mean of λ^p)^(1/p) along the last axis, given log λ: the paper's equation (1)."""

    def mean(values: Floats) -> Floats:
        return values.mean(axis=-1) if weights is None else values @ weights

    if p < 1e-200:
        return mean(logs)
    top = logs.max(axis=-1)
    if p > 1e200:
        return top
    scaled = p * (logs - top[..., None])
    if weights is None:
        return top + np.log1p(mean(np.expm1(scaled))) / p
    # The largest may have so little weight that it would be lost beside 1.
    total = mean(np.exp(scaled))
    return top + np.where(total < 0.5, np.log(total), np.log1p(np.maximum(mean(np.expm1(scaled)), -0.5))) / p


def conjugate_of(p: float) -> float:
    """Return the exponent of the mean that bounds Φ_p from below, by Hölder's inequality."""
    return 1.0 if math.isinf(p) else p / (p + 1)


@dataclass(frozen=True)
class Tangent:
    """A criterion at one matrix M.

    Attributes:
        log_value: log Φ at M.
        B: The sensitivity matrix.
        log_floor: For *every* M', log Φ(M') ≥ log_floor − log tr(Bᵀ M' B). It equals `log_value`
            unless B comes from a smoothed criterion.
    """

    log_value: float
    B: Floats
    log_floor: float

    def log_bound(self, base: Floats, best_total: float) -> float:
        """Return the log of the bound for M = base + Σ u_i M_i, given the maximum of Σ u_i φ_i or anything above it."""
        total = float(np.vdot(self.B, times(base, self.B))) + best_total
        return self.log_floor - math.log(total) if total > 0 else -math.inf


@dataclass(frozen=True)
class SwapForm:
    """What makes a change of rank one exact, by Woodbury's identity. Rows are to be multiplied by each matrix.

    Attributes:
        nuisance: For D with a target, the whitener of the other parameters, whose determinant divides that of M.
        B: For A, the sensitivity matrix.
        degree: For D, the number of parameters of interest.
    """

    whitener: Floats
    nuisance: Floats | None = None
    B: Floats | None = None
    degree: int = 1


@dataclass(frozen=True)
class Spectrum:
    """A basis U with Uᵀ M U = I in which Σ is diagonal, and the logarithms of its q eigenvalues, falling."""

    U: Floats
    logs: Floats

    def log_shares(self, p: float) -> Floats:
        """Return log z, where z = λ^p / Σ λ^p is each eigenvalue's share of the gradient of log Φ_p."""
        scaled = min(p, 1e200) * (self.logs - self.logs[0])
        return scaled - math.log(np.exp(scaled).sum())

    def log_mean(self, p: float) -> float:
        return float(log_power_mean(self.logs, p))

    def directions(self, p: float) -> Floats:
        """Return the sensitivity matrix of Φ_p."""
        return self.U[:, : len(self.logs)] * np.exp(np.maximum(self.log_shares(p), -400) / 2)

    def relative(self) -> Floats:
        """Return the variance along each column of U, as a share of the largest."""
        return np.append(np.exp(self.logs - self.logs[0]), np.zeros(len(self.U) - len(self.logs)))

    def drift(self, factors: Floats, p: float) -> Floats:
        """Return ∂φ/∂log p for each row. The optimum's path is nearly straight in 1/p, so this follows it well."""
        log_z = np.maximum(self.log_shares(p), -400)
        z = np.exp(log_z)
        return np.square(factors @ self.U[:, : len(z)]).sum(axis=1) @ (z * (log_z - z @ log_z))

    def divided_differences(self, p: float) -> Floats:
        """Return Γ (d, d), which holds those of λ^(p+1) / Σ λ^p."""
        rest = np.zeros(len(self.U) - len(self.logs))
        z, logs = np.append(np.exp(self.log_shares(p)), rest), np.append(self.logs, rest + self.logs[-1] - 1e3)
        apart = np.minimum(-np.abs(logs - logs[:, None]), -1e-100)
        return np.maximum(z, z[:, None]) * np.expm1((p + 1) * apart) / np.expm1(apart)

    def curvature(self, factors: Floats, p: float) -> Floats:
        """Return Ψ, a row for each row of the pool, such that Ψ Ψᵀ is the Hessian of log Φ_p in the weights.

        A change Δ in Uᵀ M U has second derivative Σ Γ_ab Δ_ab² − p (Σ z_a Δ_aa)².
        """
        q, d = len(self.logs), len(self.U)
        Y = np.ascontiguousarray(transform(factors, self.U).transpose(1, 2, 0))
        z = np.exp(self.log_shares(p))
        root_gamma = np.sqrt(2 * (gamma := self.divided_differences(p)))

        width = q * d - q * (q - 1) // 2
        if width > max(FEW_FEATURES, 2 * len(factors) * factors.shape[1]):
            return _root_of_hessian(Y, gamma, z, p)

        features = np.empty((width, len(factors)))
        diagonal = np.einsum("rai,rai->ai", Y[:, :q], Y[:, :q])
        phi = z @ diagonal
        features[:q] = np.sqrt(z)[:, None] * (math.sqrt(p + 1) * (diagonal - phi) + phi)
        start = q
        for a in range(q):
            block = features[start : start + d - a - 1]
            np.einsum("ri,rbi->bi", Y[:, a], Y[:, a + 1 :], out=block)
            block *= root_gamma[a, a + 1 :, None]
            start += len(block)
        return features.T


def _root_of_hessian(Y: Floats, gamma: Floats, z: Floats, p: float) -> Floats:
    """Return a square root of the Hessian, for rows Y (r, d, m) that are far fewer than the d²/2 entries of M.

    Γ has low rank: 1 for D and 2 for A. Each of its eigenvectors g adds the entrywise square of Yᵀ diag(g) Y.
    """
    (r, d, m), q = Y.shape, len(z)
    flat_Y = Y.transpose(1, 0, 2).reshape(d, r * m)
    scale = np.sqrt(np.maximum(np.append(z, np.zeros(d - q)), 1e-6 * z[0]))
    sizes, vectors = np.linalg.eigh(gamma / np.outer(scale, scale))
    phi = z @ np.square(Y[:, :q]).sum(axis=0)
    hessian = -p * np.outer(phi, phi)
    for j in np.flatnonzero(np.abs(sizes) > 1e-10 * np.abs(sizes).max()):
        kernel = flat_Y.T * (scale * vectors[:, j]) @ flat_Y
        hessian += sizes[j] * np.square(kernel, out=kernel).reshape(r, m, r, m).sum(axis=(0, 2))
    lengths = np.sqrt(np.maximum(hessian.diagonal(), 1e-300))
    factor, order, rank, _ = lapack.dpstrf(hessian / np.outer(lengths, lengths), tol=1e-13, lower=True)
    return lengths[:, None] * np.tril(factor)[np.argsort(order), : max(1, rank)]


@dataclass(frozen=True)
class Criterion:
    """exp(log_scale) · Φ_p(K M⁻¹ Kᵀ), where K (q, d) has independent rows, orthonormal if p = 0."""

    p: float
    K: Floats
    log_scale: float = 0.0

    @staticmethod
    def of(p: float, K: Floats, rank: int) -> "Criterion":
        """Return Φ_p(K M⁻¹ Kᵀ) for any K of that rank, which must be full if p = 0."""
        size = np.abs(K).max()
        log_scale, (q, d) = 2 * math.log(size), K.shape
        if d > _MOST_JACOBI and p == 0 and q == d:
            return Criterion(p, np.eye(d), log_scale + 2 * _log_determinant(K / size) / d)
        if d > _MOST_JACOBI and p >= 1 and rank == q:
            return Criterion(p, K / size, log_scale)
        singular, V = graded_svd(K / size)
        singular, basis = singular[:rank], V[:, :rank].T
        if p == 0:
            return Criterion(p, basis, log_scale + 2 * float(np.log(singular).mean()))
        # Dependent rows add zero eigenvalues to Σ, which count only in the mean's denominator.
        return Criterion(p, singular[:, None] * basis, log_scale + math.log(rank / len(K)) / p)

    @property
    def is_full(self) -> bool:
        """Whether every direction is of interest, so that M must be nonsingular."""
        return self.K.shape[0] == self.K.shape[1]

    @property
    def n_features(self) -> int:
        """How many entries of M it depends on, which sets the cost of a Newton step."""
        q, d = self.K.shape
        return q * d - q * (q - 1) // 2

    def is_sharper_than(self, p: float) -> bool:
        return self.p > p and len(self.K) > 1

    def is_like_e(self, tol: float) -> bool:
        """Whether criterion E would serve as well: Φ_p is within q^(1/p) of it."""
        return math.log(len(self.K) + 1) < self.p * tol / 4

    def exponent(self, most: float) -> float:
        """Return p, or `most` if that is less."""
        return min(self.p, most)

    def target_at(self, spectrum: Spectrum) -> Floats:
        """Return K, scaled so that the largest variance is 1 at this spectrum."""
        return self.K * math.exp(-spectrum.logs[0] / 2)

    def of_every_direction(self, share: float) -> "Criterion":
        """Return criterion A for the target, together with this small share of all other directions."""
        d = self.K.shape[1]
        return Criterion.of(1.0, np.vstack([self.K / np.abs(self.K).max(), share * np.eye(d)]), d)

    # The next methods are the algebra of M. A criterion of several matrices has its own.

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.K.shape[1]

    def information(self, factors: Floats, weights: Floats) -> Floats:
        return information(factors, weights)

    def informations(self, factors: Floats) -> Floats:
        """Return the information of each row."""
        return factors.mT @ factors

    def sensitivity(self, factors: Floats, B: Floats) -> Floats:
        return sensitivity(factors, B)

    def paired(self, factors: Floats, dual: Floats) -> Floats:
        """Return the sensitivities for B Bᵀ = `dual`."""
        return np.einsum("ira,ira->i", transform(factors, dual), factors)

    def identity(self) -> Floats:
        return np.eye(self.size)

    def padding(self) -> Floats | float:
        """Return what makes M nonsingular in any places that it has but does not use."""
        return 0.0

    def whitener(self, M: Floats) -> Floats | None:
        return inverse_root(M)

    def has_information(self, whitener: Floats, least: float) -> bool:
        """Whether M has about this much, or more, in every direction."""
        return bool(np.abs(whitener).max() ** 2 * least < 1)

    def exceeds(self, M: Floats, least: float) -> bool:
        """Whether M has more than this much information in every direction. It costs far less than to find how much."""
        return self.whitener(M - least * self.identity()) is not None

    def least_information(self, M: Floats) -> float:
        return float(scipy.linalg.eigvalsh(M, subset_by_index=(0, 0), check_finite=False)[0])

    def weak_directions(self, M: Floats, most: float) -> Floats:
        """Return, as a matrix B, the directions in which M has at most this much information."""
        values, vectors = np.linalg.eigh(M)
        return vectors[:, values <= most]

    def spanning_rows(self, factors: Floats, M: Floats, least: float) -> Ints:
        """Return few rows that span all that these do, beside the directions in which M has more than `least`."""
        values, vectors = np.linalg.eigh(M)
        return spanning_rows(factors, vectors.T[values > least])

    def swap_form(self, whitener: Floats) -> SwapForm | None:
        """Return the closed form for swaps of rank one, which D, A and a single contrast have."""
        q = len(self.K)
        if self.p == 0 and (self.is_full or q > 1):
            return SwapForm(whitener, None if self.is_full else self.spectrum(whitener).U[:, q:], degree=q)
        return SwapForm(whitener, B=replace(self, p=1.0).at(whitener).B) if self.p == 1 or q == 1 else None

    def tangents(self, matrices: Floats, most: float) -> tuple[Floats, Floats, Floats]:
        """Return `log_value`, B Bᵀ and `log_floor` for a stack of nonsingular M, with B from a p of at most `most`."""
        q, roots = len(self.K), np.asarray(np.linalg.cholesky(matrices), np.float64)
        if self.p == 0 and self.is_full:
            values = self.log_scale - 2 * np.log(np.einsum("ijj->ij", roots)).sum(axis=1) / q
            inverses = _lower_inverses(roots)
            return values, inverses.mT @ inverses / q, values
        inverses = _lower_inverses(roots)
        J = inverses @ self.K.T
        if self.p == 1 or q == 1:
            traces, B = np.einsum("ijk,ijk->i", J, J), inverses.mT @ J
            values = self.log_scale + np.log(traces / q)
            return values, B @ B.mT / traces[:, None, None], values
        V, singular, _ = np.linalg.svd(J, full_matrices=False)
        logs = 2 * np.log(np.maximum(singular, 1e-300))
        log_z = min(self.p, most) * (logs - logs[:, :1])
        log_z -= np.log(np.exp(log_z).sum(axis=1, keepdims=True))
        B = inverses.mT @ (V * np.exp(np.maximum(log_z, -400) / 2)[:, None])
        floors = self.log_scale + math.log(q) + log_power_mean(logs + log_z, conjugate_of(self.p))
        return self.log_scale + log_power_mean(logs, self.p), B @ B.mT, floors

    def smoothed(self, most: float) -> "Criterion":
        """Return the same criterion with p lowered to at most `most`."""
        return self if self.p <= most else replace(self, p=most)

    def evaluate(self, M: Floats) -> Tangent | None:
        """Return the value and sensitivity matrix at M, or None if M is not positive definite."""
        whitener = self.whitener(M)
        return None if whitener is None else self.at(whitener)

    def at(self, whitener: Floats) -> Tangent:
        """Evaluate at the M whose inverse is whitener · whitenerᵀ, the whitener being triangular."""
        q = len(self.K)
        if self.p == 0 and self.is_full:
            log_value = self.log_scale + 2 * float(np.log(np.abs(whitener.diagonal())).sum()) / q
            return Tangent(log_value, whitener / math.sqrt(q), log_value)
        if self.p == 1:
            J = times(self.K, whitener)
            trace = float(np.vdot(J, J))
            log_value = self.log_scale + math.log(trace / q)
            return Tangent(log_value, times(whitener, J.T) / math.sqrt(trace), log_value)
        return self.from_spectrum(self.spectrum(whitener), self.p)

    def spectrum(self, whitener: Floats) -> Spectrum:
        J = times(self.K, whitener)
        _, singular, Vt = np.linalg.svd(J)
        V = Vt.T
        if self.p < 1 and singular[-1] < 1e-4 * singular[0]:
            singular, V = graded_svd(J)
        return Spectrum(whitener @ V, 2 * np.log(np.maximum(singular, 1e-300)))

    def from_spectrum(self, spectrum: Spectrum, smoothing: float) -> Tangent:
        """Evaluate, taking B from Φ_smoothing. The floor is Hölder's inequality, true for any shares z."""
        logs, log_z = spectrum.logs, spectrum.log_shares(smoothing)
        return Tangent(
            log_value=self.log_scale + float(log_power_mean(logs, self.p)),
            B=spectrum.directions(smoothing),
            log_floor=self._polar(logs + log_z),
        )

    def from_dual_matrix(self, M: Floats, B: Floats) -> Tangent | None:
        """Evaluate at M with any dual matrix Z = B Bᵀ, or return None if M is singular."""
        whitener = inverse_root(M)
        if whitener is None:
            return None
        B = B / math.sqrt(np.vdot(B, M @ B))
        log_value = self.log_scale + float(log_power_mean(self.spectrum(whitener).logs, self.p))
        return Tangent(log_value, B, self.log_floor(B))

    def log_floor(self, B: Floats) -> float:
        """Return the log of the least Φ(M) · tr(Bᵀ M B) over all M, which is q Φ_{p/(p+1)}(K B Bᵀ Kᵀ)."""
        singular = np.zeros(len(self.K))
        singular[: B.shape[1]] = np.linalg.svd(self.K @ B, compute_uv=False)
        return self._polar(2 * np.log(np.maximum(singular, 1e-300)))

    def _polar(self, logs: Floats) -> float:
        return self.log_scale + math.log(len(logs)) + float(log_power_mean(logs, conjugate_of(self.p)))

    def log_values(self, matrices: Floats) -> Floats:
        """Return log Φ for a stack of matrices, quickly: good for ranking them, not for certifying."""
        roots = None
        if len(matrices) > 2:
            with contextlib.suppress(np.linalg.LinAlgError):
                roots = np.linalg.cholesky(matrices)
        if roots is None:
            values = [self.evaluate(M) for M in matrices]
            return np.array([np.inf if value is None else value.log_value for value in values])
        J = np.linalg.solve(roots, self.K.T[None])
        eigenvalues = np.linalg.eigvalsh(J.mT @ J)
        return self.log_scale + log_power_mean(np.log(np.maximum(eigenvalues, 1e-300)), self.p)


def _log_determinant(K: Floats) -> float:
    if is_triangular(K):
        return float(np.log(np.abs(K.diagonal())).sum())
    lengths = column_norms(K.T)
    return float(np.linalg.slogdet(K / lengths[:, None])[1] + np.log(lengths).sum())


def inverse_root(M: Floats) -> Floats | None:
    """Return upper triangular W with W Wᵀ = M⁻¹, or None if M is not positive definite."""
    root, failed = lapack.dpotrf(M)
    return None if failed else lapack.dtrtri(root, overwrite_c=True)[0]


def _lower_inverses(roots: Floats) -> Floats:
    """Invert a stack of lower triangular matrices, a row at a time. NumPy would factorise each again."""
    inverses, pivots = np.zeros_like(roots), 1 / np.einsum("ijj->ij", roots)
    for j in range(roots.shape[1]):
        inverses[:, j, :j] = np.einsum("ia,iab->ib", roots[:, j, :j] * -pivots[:, j, None], inverses[:, :j, :j])
        inverses[:, j, j] = pivots[:, j]
    return inverses


def graded_svd(A: Floats) -> tuple[Floats, Floats]:
    """Return the singular values and all right singular vectors of A.

    Jacobi's method keeps the small singular values accurate when the rows of A differ hugely in
    size, as they do for parameters in raw units. D and small p depend on every one.
    """
    q, d = A.shape
    if q > d:
        singular, _, V, work, _, _ = lapack.dgejsv(A, joba=2, jobu=3, jobv=0, jobr=0, jobp=0)
    else:
        singular, V, _, work, _, _ = lapack.dgejsv(A.T, joba=2, jobu=1, jobv=3, jobr=0, jobp=0)
    return singular * (work[0] / work[1]), V
