"""One criterion for several models: Φ = (Σ π_s Φ_s^p)^(1/p).

Scenario s has the share ρ_s ∝ π_s Φ_s^p of the gradient of log Φ. So its own sensitivity matrix is scaled by √ρ_s, and
scores add. Each matrix is a stack with a block for each scenario, padded with zeros where they differ in size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.kiefer import Criterion, Spectrum, Tangent, conjugate_of, log_power_mean
from cvxbmal.core.linalg.information import by_block, information, sensitivity, stacked

# Correctness: a share is kept above this, so that its root and logarithm are finite.
_LEAST_LOG_SHARE = -400.0
# Speed: a scenario with less than this share is left out of the Hessian.
_NO_SHARE = 1e-16


def log_shares(logs: Floats, p: float, weights: Floats) -> Floats:
    """Return log ρ along the last axis, given each scenario's log Φ."""
    scaled = min(p, 1e200) * (logs - logs.max(axis=-1, keepdims=True)) + np.log(weights)
    return np.maximum(scaled - np.logaddexp.reduce(scaled, axis=-1, keepdims=True), _LEAST_LOG_SHARE)


def _split(factors: Floats, sizes: Sequence[int]) -> list[Floats]:
    width = factors.shape[2] // len(sizes)
    return [factors[..., s * width : s * width + size] for s, size in enumerate(sizes)]


@dataclass(frozen=True)
class Spectra(Spectrum):
    """Each scenario's spectrum, with its criterion's scale taken into its logs. `logs` holds the largest of each."""

    parts: tuple[Spectrum, ...]
    weights: Floats

    def log_means(self, p: float) -> Floats:
        return np.array([part.log_mean(p) for part in self.parts])

    def log_mean(self, p: float) -> float:
        return float(log_power_mean(self.log_means(p), p, self.weights))

    def relative(self) -> Floats:
        return (
            stacked([part.relative()[None] for part in self.parts])[:, 0] * np.exp(self.logs - self.logs.max())[:, None]
        )

    def _priced(self, factors: Floats, p: float) -> tuple[list[Floats], Floats, Floats]:
        """Return each scenario's factors, share, and own sensitivities."""
        blocks = _split(factors, [len(part.U) for part in self.parts])
        phi = [sensitivity(block, part.directions(p)) for block, part in zip(blocks, self.parts, strict=True)]
        return blocks, np.exp(log_shares(self.log_means(p), p, self.weights)), np.array(phi)

    def drift(self, factors: Floats, p: float) -> Floats:
        blocks, shares, phi = self._priced(factors, p)
        rates = p * np.array([np.exp(part.log_shares(p)) @ (part.logs - self.logs.max()) for part in self.parts])
        within = np.array([part.drift(block, p) for block, part in zip(blocks, self.parts, strict=True)])
        return shares @ within + shares * (rates - shares @ rates) @ phi

    def curvature(self, factors: Floats, p: float) -> Floats:
        """The Hessian is the mean of the scenarios' own, and p times the covariance of their gradients."""
        blocks, shares, phi = self._priced(factors, p)
        counted = np.flatnonzero(shares > _NO_SHARE)
        within = [math.sqrt(shares[s]) * self.parts[s].curvature(blocks[s], p) for s in counted]
        return np.hstack([*within, (np.sqrt(p * shares)[:, None] * (phi - shares @ phi))[counted].T])


@dataclass(frozen=True, kw_only=True)
class Scenarios(Criterion):
    """The weighted power mean of the criteria `parts`, which have one p. K is the stack of theirs."""

    parts: tuple[Criterion, ...]
    weights: Floats

    @staticmethod
    def across(parts: Sequence[Criterion], weights: Floats) -> "Scenarios":
        return Scenarios(parts[0].p, stacked([part.K for part in parts]), parts=tuple(parts), weights=weights)

    def _blocks(self, M: Floats) -> list[tuple[Criterion, Floats]]:
        return [(part, M[..., s, : part.size, : part.size]) for s, part in enumerate(self.parts)]

    def _mean(self, logs: Sequence[float] | Floats) -> Floats:
        return log_power_mean(np.asarray(logs), self.p, self.weights)

    def _floor(self, floors: Floats) -> Floats:
        """Return the least of Φ Σ t_s, given that each Φ_s t_s is at least its floor."""
        return log_power_mean(floors - np.log(self.weights), conjugate_of(self.p), self.weights)

    def _joined(self, tangents: Sequence[Tangent], log_rho: Floats) -> Tangent:
        return Tangent(
            log_value=float(self._mean([each.log_value for each in tangents])),
            B=stacked([each.B for each in tangents]) * np.exp(log_rho / 2)[:, None, None],
            log_floor=float(self._floor(np.array([each.log_floor for each in tangents]) + log_rho)),
        )

    @property
    def is_full(self) -> bool:
        return all(part.is_full for part in self.parts)

    @property
    def n_features(self) -> int:
        return sum(part.n_features for part in self.parts)

    @property
    def size(self) -> int:
        return self.K.shape[2]

    def is_sharper_than(self, p: float) -> bool:
        return self.p > p

    def is_like_e(self, tol: float) -> bool:
        return math.log((self.K.shape[1] + 1) / self.weights.min()) < self.p * tol / 4

    def target_at(self, spectrum: Spectrum) -> Floats:
        return (
            self.K
            * np.exp((np.array([part.log_scale for part in self.parts]) - spectrum.logs.max()) / 2)[:, None, None]
        )

    def smoothed(self, most: float) -> Criterion:
        return (
            self if self.p <= most else replace(self, p=most, parts=tuple(part.smoothed(most) for part in self.parts))
        )

    def of_every_direction(self, share: float) -> Criterion:
        return Scenarios.across([part.of_every_direction(share) for part in self.parts], self.weights)

    def information(self, factors: Floats, weights: Floats) -> Floats:
        rows = by_block(factors * np.sqrt(weights)[:, None, None], len(self.parts))
        return rows.mT @ rows

    def informations(self, factors: Floats) -> Floats:
        rows = factors.reshape(*factors.shape[:2], len(self.parts), self.size).transpose(0, 2, 1, 3)
        return rows.mT @ rows

    def identity(self) -> Floats:
        return stacked([part.identity() for part in self.parts])

    def padding(self) -> Floats:
        return np.eye(self.size) - self.identity()

    def whitener(self, M: Floats) -> Floats | None:
        found = [root for part, block in self._blocks(M) if (root := part.whitener(block)) is not None]
        return stacked(found) if len(found) == len(self.parts) else None

    def least_information(self, M: Floats) -> float:
        return float(np.linalg.eigvalsh(M + np.abs(M).max() * self.padding())[:, 0].min())

    def weak_directions(self, M: Floats, most: float) -> Floats:
        return stacked([part.weak_directions(block, most) for part, block in self._blocks(M)])

    def spanning_rows(self, factors: Floats, M: Floats, least: float) -> Ints:
        """Rows that span one scenario nearly always span the next."""
        found, blocks = np.arange(0), _split(factors, [part.size for part in self.parts])
        for rows, (part, base) in zip(blocks, self._blocks(M), strict=True):
            if part.least_information(held := base + information(rows[found])) <= least:
                more = part.spanning_rows(rows, held, least)
                found = np.append(found, more[~np.isin(more, found)])
        return found

    def swap_form(self, whitener: Floats) -> None:
        return None

    def tangents(self, matrices: Floats, most: float) -> tuple[Floats, Floats, Floats]:
        values, floors, duals = *np.empty((2, *matrices.shape[:2])), np.zeros_like(matrices)
        for s, (part, blocks) in enumerate(self._blocks(matrices)):
            values[:, s], duals[:, s, : part.size, : part.size], floors[:, s] = part.tangents(blocks, most)
        log_rho = log_shares(values, min(self.p, most), self.weights)
        return self._mean(values), duals * np.exp(log_rho)[..., None, None], self._floor(floors + log_rho)

    def at(self, whitener: Floats) -> Tangent:
        tangents = [part.at(block) for part, block in self._blocks(whitener)]
        return self._joined(tangents, log_shares(np.array([each.log_value for each in tangents]), self.p, self.weights))

    def spectrum(self, whitener: Floats) -> Spectra:
        found = [(part.spectrum(block), part.log_scale) for part, block in self._blocks(whitener)]
        parts = tuple(replace(each, logs=each.logs + scale) for each, scale in found)
        U = stacked([each.U for each in parts]) + self.padding()
        return Spectra(U, np.array([each.logs[0] for each in parts]), parts, self.weights)

    def from_spectrum(self, spectrum: Spectrum, smoothing: float) -> Tangent:
        assert isinstance(spectrum, Spectra)
        tangents = [
            part.from_spectrum(replace(own, logs=own.logs - part.log_scale), smoothing)
            for part, own in zip(self.parts, spectrum.parts, strict=True)
        ]
        return self._joined(tangents, log_shares(spectrum.log_means(smoothing), smoothing, self.weights))

    def from_dual_matrix(self, M: Floats, B: Floats) -> Tangent | None:
        if (whitener := self.whitener(M)) is None:
            return None
        B = self.identity() @ B / math.sqrt(np.vdot(B, M @ B))
        return Tangent(self.spectrum(whitener).log_mean(self.p), B, self.log_floor(B))

    def log_floor(self, B: Floats) -> float:
        return float(self._floor(np.array([part.log_floor(B[s, : part.size]) for s, part in enumerate(self.parts)])))

    def log_values(self, matrices: Floats) -> Floats:
        logs = np.column_stack([part.log_values(blocks) for part, blocks in self._blocks(matrices)])
        return np.where(np.isfinite(logs).all(axis=1), self._mean(np.where(np.isfinite(logs), logs, 0.0)), np.inf)
