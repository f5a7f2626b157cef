"""Compare `select` with MaxDet and BAIT: python benchmarks/rivals.py, after pip install torch bmdal-reg.

Each rival runs in float64 and in its faster, feature-space form, with a ridge too small to matter. On the
embeddings, all use the same ridge, and MaxDet its kernel form, which is then the faster.
"""

import contextlib
import io
import sys
import warnings
from functools import partial

import numpy as np
from harness import Report, embeddings, logistic_pool, timed

import cvxbmal as bm

np.Inf = np.inf  # noqa: NPY201  (bmdal-reg still uses this name, which NumPy 2 removed)
try:
    import torch
    from bmdal_reg.bmdal.algorithms import select_batch
    from bmdal_reg.bmdal.feature_data import TensorFeatureData
except ImportError as error:
    sys.exit(f"{error}. This benchmark needs: pip install torch bmdal-reg")


def rival(pool: np.ndarray, n: int, method: str, sigma: float = 1e-2) -> np.ndarray:
    rows = torch.from_numpy(pool)
    data = {"train": TensorFeatureData(torch.zeros_like(rows[:1])), "pool": TensorFeatureData(rows)}
    options = {"allow_float64": True, "allow_maxdet_fs": n > pool.shape[1], "maxdet_sigma": sigma, "bait_sigma": sigma}
    with contextlib.redirect_stdout(io.StringIO()):
        chosen, _ = select_batch(n, [torch.nn.Identity()], data, None, "linear", [], method, **options)
    return chosen.numpy()


def wide(report: Report) -> None:
    pool, n, ridge = embeddings(), 256, 0.01
    warnings.simplefilter("ignore", bm.ConvergenceWarning)
    for name, criterion in (("MaxDet", "D"), ("BAIT", "I")):
        seconds, rows = timed(partial(rival, pool, n, name.lower(), ridge**0.5), 1)
        work = partial(bm.select, pool, n, criterion, prior=ridge)
        (our_seconds, ours), (spent, hurried) = timed(work, 1), timed(partial(work, time_limit=seconds), 1)
        theirs, best, early = (variance(pool, each, criterion, ridge) for each in (rows, ours.indices, hurried.indices))
        report.row(
            f"Embeddings, {criterion}, beside {name}",
            f"{our_seconds:.1f} s against {seconds:.1f} s, with {best / theirs:.4f} of its variance; "
            f"{early / theirs:.4f} when limited to its time, which took {spent:.1f} s",
            "below 1",
            best < theirs,
        )


def variance(pool: np.ndarray, rows: np.ndarray, criterion: str, ridge: float) -> float:
    covariance = np.linalg.inv(pool[rows].T @ pool[rows] + ridge * np.eye(pool.shape[1]))
    if criterion == "D":
        return np.exp(np.linalg.slogdet(covariance)[1] / len(covariance))
    return np.vdot(covariance, pool.T @ pool)


def narrow(report: Report) -> None:
    pool = logistic_pool(10**5, 11)
    for name, criterion, least in (("MaxDet", "D", 100), ("BAIT", "I", 15)):
        our_seconds, ours = timed(partial(bm.select, pool, 1000, criterion), 21)
        seconds, rows = timed(partial(rival, pool, 1000, name.lower()), 3)
        theirs = bm.efficiency(pool, rows, criterion)
        report.row(
            f"N = 100,000, k = 11, {criterion}, beside {name}",
            f"{our_seconds:.3f} s against {seconds:.2f} s, {seconds / our_seconds:.0f} times faster; "
            f"efficiency {ours.efficiency:.6f} against {theirs:.6f}",
            f"{least} times, no less efficient",
            seconds >= least * our_seconds and ours.efficiency >= theirs,
        )


if __name__ == "__main__":
    report = Report()
    narrow(report)
    wide(report)
    report.exit()
