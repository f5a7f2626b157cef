"""The largest of several variances v_j = tr(K_j M⁻¹ K_jᵀ), as a criterion that the search for whole rows can use.

With a finite p it is their power mean, which is smooth. Each variance stands where an eigenvalue does in Kiefer's Φ_p,
and Hölder's inequality gives the floor in the same way.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxbmal.core.arrays import TINY, Floats
from cvxbmal.core.criteria.kiefer import Criterion, Spectrum, Tangent, conjugate_of, log_power_mean
from cvxbmal.core.linalg.information import flat, transform, triangular_root

# Speed: a variance with less than this share of the gradient is left out of the Hessian.
_NO_SHARE = 1e-6
# Speed: matrices are valued in batches that make about so many numbers.
_ENTRIES = 50_000


@dataclass(frozen=True)
class VarianceSpectrum(Spectrum):
    """U whitens M, `logs` has each log v_j, falling, and `images` has each K_j U / √v_j."""

    images: Floats

    def directions(self, p: float) -> Floats:
        z = np.exp(np.maximum(self.log_shares(p), -400) / 2)
        return self.U @ triangular_root(flat(self.images * z[:, None, None])).T

    def curvature(self, factors: Floats, p: float) -> Floats:
        """The Hessian is that of log Σ z_j v_j, and p − 1 times the covariance of the variances' gradients."""
        z = np.exp(self.log_shares(p))
        z, images, rows = z[z > _NO_SHARE], self.images[z > _NO_SHARE], transform(factors, self.U)
        mean = Criterion(1.0, triangular_root(flat(images * np.sqrt(z)[:, None, None])))
        phi = np.square(transform(rows, flat(images).T)).reshape(*rows.shape[:2], len(z), -1).sum(axis=(1, 3))
        spread = np.sqrt(max(p - 1, 0.0) * z) * (phi - (phi @ z)[:, None])
        return np.hstack([mean.spectrum(mean.identity()).curvature(rows, 1.0), spread])


@dataclass(frozen=True, kw_only=True)
class LargestVariance(Criterion):
    """K has `r` rows for each variance, and has this `rank`."""

    r: int
    rank: int

    @property
    def is_full(self) -> bool:
        return self.rank == self.size

    def swap_form(self, whitener: Floats) -> None:
        return None

    def _images(self, whiteners: Floats) -> tuple[Floats, Floats]:
        """Return each K_j W / √v_j and log v_j, for one whitener W or a stack of them."""
        images = (self.K @ whiteners).reshape(*whiteners.shape[:-2], -1, self.r, self.size)
        variances = np.maximum(np.einsum("...ra,...ra->...", images, images), TINY)
        return images / np.sqrt(variances)[..., None, None], np.log(variances)

    def spectrum(self, whitener: Floats) -> VarianceSpectrum:
        images, logs = self._images(whitener)
        order = np.argsort(-logs)
        return VarianceSpectrum(whitener, logs[order], images[order])

    def at(self, whitener: Floats) -> Tangent:
        return self.from_spectrum(self.spectrum(whitener), self.p)

    def log_floor(self, B: Floats) -> float:
        """B has a column for each of K's first rows. By Cauchy-Schwarz, tr(B_jᵀ M B_j) ≥ tr(K_j B_j)² / v_j."""
        count = min(B.shape[1], len(self.K)) // self.r * self.r
        products = np.vecdot(self.K[:count], B.T[:count]).reshape(-1, self.r).sum(axis=1)
        return math.log(float(products @ products) + TINY)

    def log_values(self, matrices: Floats) -> Floats:
        try:
            inverses = np.linalg.inv(np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            found = map(self.evaluate, matrices)
            return np.array([np.inf if each is None else each.log_value for each in found])
        values, step = np.empty(len(matrices)), 1 + _ENTRIES // self.K.size
        for start in range(0, len(matrices), step):
            images = inverses[start : start + step].reshape(-1, self.size) @ self.K.T
            images = images.reshape(-1, self.size, len(self.K) // self.r, self.r)
            values[start : start + step] = log_power_mean(
                np.log(np.einsum("iajr,iajr->ij", images, images) + TINY), self.p
            )
        return values

    def tangents(self, matrices: Floats, most: float) -> tuple[Floats, Floats, Floats]:
        whiteners = np.linalg.inv(np.linalg.cholesky(matrices)).mT
        images, logs = self._images(whiteners)
        log_z = min(self.p, most) * (logs - logs.max(axis=1, keepdims=True))
        log_z -= np.log(np.exp(log_z).sum(axis=1, keepdims=True))
        images = (images * np.exp(np.maximum(log_z, -400) / 2)[..., None, None]).reshape(len(matrices), -1, self.size)
        floors = math.log(logs.shape[1]) + log_power_mean(logs + log_z, conjugate_of(self.p))
        return log_power_mean(logs, self.p), whiteners @ (images.mT @ images) @ whiteners.mT, floors
