"""The covariance when the rows of a cluster are not independent.

The rows' parts u in the estimate are summed within each cluster. A cluster pulls the fit towards itself, so its sum is
multiplied by (I − L)⁻¹, where L is its share of the information. That is the jackknife's correction, CR3 (Mancl and
DeRouen, 2001). The degrees of freedom are the effective number of clusters (Carter, Schnepel and Steigerwald, 2017), or
Satterthwaite's if those are fewer.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from cvxbmal.core.arrays import TINY, Bools, Floats, Ints
from cvxbmal.core.linalg.information import flat, information, transform
from cvxbmal.models.likelihood import Maximum
from cvxbmal.study.estimation.intervals import Uncertainty
from cvxbmal.study.estimation.variance import LEAST_FREEDOM, Influence
from cvxbmal.study.fitting.likelihood import NoEstimateError
from cvxbmal.study.sample.sample import Sample

# Below this leverage, so many terms of the series for (I − L)⁻¹ are enough.
_LOW_LEVERAGE, _TERMS = 0.02, 4
_LEAST_LEFT = 0.05
# A coefficient with fewer effective clusters than this has no usable variance between them.
_THIN = 2.5


@dataclass(frozen=True)
class Clustering:
    """What the clusters did to each coefficient's uncertainty.

    Attributes:
        count: How many clusters have labels.
        independent: The uncertainty if rows were independent.
        shared: What pairs of rows in one cluster add to the variance, less what could be chance.
        error: The standard error of that.
        correlation: That as a share of the most that they could add.
        final_freedom: The degrees of freedom to expect after more labels.
        is_thin: Whether it rests on so few clusters that its variance was kept from falling below the independent one.
    """

    count: int
    independent: Uncertainty
    shared: Floats
    error: Floats
    correlation: Floats
    freedom: Floats
    final_freedom: Floats
    is_thin: Bools


def clustered(
    sample: Sample, found: Maximum, influence: Influence, independent: Uncertainty
) -> tuple[Uncertainty, Clustering]:
    assert sample.clusters is not None
    used, imputed = found.weights > 0, influence.imputed
    codes, places = np.unique(sample.clusters[sample.labelled.rows[used]], return_inverse=True)
    if (count := len(codes)) < 2:
        raise NoEstimateError("The labels are all from one cluster", "label rows of others, or leave out cluster.")
    parts, rest = influence.weights[:, None] * influence.errors / influence.inflation, np.zeros((0, len(found.theta)))
    sums = _sums(parts if imputed is None else parts + imputed.own, places)
    if imputed is not None:
        rest = _sums(imputed.weights[:, None] * imputed.values, sample.clusters[imputed.rows], codes[-1] + 1)
        sums, rest = sums + rest[codes], np.delete(rest, codes, axis=0)

    # In these coordinates the information is I, and `back` leads to the user's.
    whitener = np.linalg.cholesky(np.linalg.inv(found.expected)).astype(np.float64)
    back, roots = found.family.parameter_map(sample.matrix.whitener) @ whitener, np.sqrt(found.weights[used])
    factors = transform(found.factors[used], whitener) * roots[:, None, None]
    sums = _jackknifed(np.linalg.solve(back, sums.T).T.astype(np.float64), factors, places) @ back.T
    sizes = np.sqrt(np.square(transform(factors, back.T)).sum(axis=1)) * roots[:, None]

    seen, by_row = information(np.vstack([sums, rest])[:, None]), influence.sandwich()[0]
    shares = _sums(sizes**2 / np.maximum(np.square(sizes).sum(axis=0), TINY), places)
    effective = 1 / np.maximum(np.square(shares).sum(axis=0), TINY)
    seen += np.diag((effective < _THIN) * np.maximum(by_row.diagonal() - seen.diagonal(), 0.0))
    covariance = independent.covariance - by_row + seen
    unit = np.maximum(covariance.diagonal(), TINY)
    freedom = np.minimum(effective, 2 / np.maximum(count * (sums**2 / unit).var(axis=0), TINY))
    freedom = np.minimum(np.maximum(freedom, LEAST_FREEDOM), np.minimum(count - 1, independent.freedom))

    alone, crowd = np.maximum(independent.covariance.diagonal(), TINY), np.maximum(crowding(sizes, places) - 1, 0.0)
    excess, chance = np.maximum(unit / alone - 1, TINY), 2 * crowd / (1 + crowd) / effective
    excess = np.maximum(excess - chance / excess, 0.0) * (crowd > 1e-9)
    correlation, more = np.minimum(excess / np.maximum(crowd, TINY), 1.0), (sample.clusters.max() + 1) / count
    return (
        Uncertainty(covariance, freedom, None if independent.seen is None else seen.diagonal()),
        Clustering(
            count,
            independent,
            excess * alone,
            np.sqrt(chance) * alone,
            correlation,
            freedom,
            freedom * np.sqrt(more),
            effective < _THIN,
        ),
    )


def crowding(sizes: Floats, clusters: Ints) -> Floats:
    """Return the factor on each variance if the rows of a cluster, whose influences have these sizes, were alike."""
    return np.square(_sums(sizes, clusters)).sum(axis=0) / np.maximum(np.square(sizes).sum(axis=0), TINY)


def _sums(values: Floats, clusters: Ints, count: int = 0) -> Floats:
    shape = max(count, clusters.max(initial=0) + 1), len(clusters)
    return scipy.sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))), shape) @ values


def _jackknifed(sums: Floats, factors: Floats, clusters: Ints) -> Floats:
    """Return (I − L)⁻¹ times each cluster's sum, where L is the information in its rows' factors."""
    found = sums
    for _ in range(_TERMS):
        along = np.einsum("irk,ik->ir", factors, found[clusters])
        found = sums + _sums(np.einsum("irk,ir->ik", factors, along), clusters)
    for j in np.flatnonzero(np.bincount(clusters, np.square(factors).sum(axis=(1, 2))) > _LOW_LEVERAGE):
        _, singular, Vt = np.linalg.svd(flat(factors[clusters == j]), full_matrices=False)
        found[j] = sums[j] + (Vt @ sums[j] * (1 / np.maximum(1 - singular**2, _LEAST_LEFT) - 1)) @ Vt
    return found
