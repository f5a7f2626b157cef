"""Reproduce the paper's Tables 1 and 2: python benchmarks/paper_tables.py (about five minutes, and 4 GB).

The paper does not state β. All ones reproduces its Table 2.
"""

from functools import partial

import numpy as np
from harness import logistic_pool, timed

import cvxbmal as bm

SIZES = (10**4, 10**5, 10**6, 10**7)
TABLE_1 = {
    "Backward": ("6.64 min, 0.9999939", "12.88 h, 0.9999895", "", ""),
    "Exchange": ("24.02 s, 0.9994489", "5.31 min, 0.9950084", "1.24 h, 0.9956839", "20.40 h, 0.9947914"),
    "Algorithm 3": ("0.68 s, 0.9999827", "5.75 s, 0.999884", "1.17 min, 0.999649", "20.38 min, 0.9993768"),
}
TABLE_2 = {
    "A-efficiency of the D-optimal sample": (0.6511, 0.7064, 0.8485, 0.9439),
    "D-efficiency of the A-optimal sample": (0.8022, 0.8287, 0.8951, 0.9484),
}


def sample(method: str, pool: np.ndarray) -> np.ndarray:
    v = 1e-3 if len(pool) == 10**4 else 1e-2  # as in the paper
    if method == "Backward":
        return bm.paper.backward(pool, 1000)
    if method == "Exchange":
        return bm.paper.exchange(pool, 1000, v=v)
    if method == "Algorithm 3":
        return bm.paper.top_n(bm.paper.algorithm3(pool, 1000, v=v, v0=v).relaxation.weights, 1000)
    return bm.select(pool, 1000).indices


def line(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    pools = [logistic_pool(size, 11) for size in SIZES]
    line("Time and D-efficiency", *(f"N = {size:,}" for size in SIZES))
    line(*["---"] * 5)
    for method in (*TABLE_1, "`select`"):
        cells = []
        for pool in pools[: 3 if method in ("Backward", "Exchange") else 4]:
            seconds, rows = timed(partial(sample, method, pool), 1)
            cells.append(f"{seconds:.3g} s, {bm.efficiency(pool, rows):.7f}")
        line(method, *cells, *[""] * (4 - len(cells)))
        if method in TABLE_1:
            line("published", *TABLE_1[method])

    print()
    sizes, pools = (500, 1000, 3000, 5000), [logistic_pool(10**4, 11, seed) for seed in range(5)]
    line("Mean of five pools", *(f"n = {n}" for n in sizes))
    line(*["---"] * 5)
    for (name, published), (chosen_by, judged_by) in zip(TABLE_2.items(), ("DA", "AD"), strict=True):
        found = [[bm.efficiency(X, bm.select(X, n, chosen_by).indices, judged_by) for n in sizes] for X in pools]
        line(name, *(f"{mean:.4f}" for mean in np.mean(found, axis=0)))
        line("published", *published)
