"""Compare `select` with MaxDet and BAIT: python benchmarks/rivals.py, after pip install torch bmdal-reg.

Each rival runs in float64 and in its faster, feature-space form, with a ridge too small to matter.
"""

import contextlib
import io
import sys
from functools import partial

import numpy as np
from harness import Report, logistic_pool, timed

import cvxbmal as bm

np.Inf = np.inf  # noqa: NPY201  (bmdal-reg still uses this name, which NumPy 2 removed)
try:
    import torch
    from bmdal_reg.bmdal.algorithms import select_batch
    from bmdal_reg.bmdal.feature_data import TensorFeatureData
except ImportError as error:
    sys.exit(f"{error}. This benchmark needs: pip install torch bmdal-reg")


def rival(pool: np.ndarray, n: int, method: str) -> np.ndarray:
    rows = torch.from_numpy(pool)
    data = {"train": TensorFeatureData(torch.zeros_like(rows[:1])), "pool": TensorFeatureData(rows)}
    options = {"allow_float64": True, "allow_maxdet_fs": True, "maxdet_sigma": 1e-2, "bait_sigma": 1e-2}
    with contextlib.redirect_stdout(io.StringIO()):
        chosen, _ = select_batch(n, [torch.nn.Identity()], data, None, "linear", [], method, **options)
    return chosen.numpy()


if __name__ == "__main__":
    report = Report()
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
    report.exit()
