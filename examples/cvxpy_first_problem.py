"""Declare a design problem in CVXPY, and solve it with a conic solver and with the hybrid."""

import time

import cvxpy as cp
import numpy as np

import cvxbmal as bm

X = np.random.default_rng(0).standard_normal((2000, 6))
w = cp.Variable(len(X))
total, floors, caps = bm.capped_simplex(w, 50)
problem = cp.Problem(cp.Maximize(cp.log_det(bm.information(X, w))), [total, floors, caps])

for how in ({"solver": cp.CLARABEL}, {"method": "hybrid"}):
    start = time.perf_counter()
    problem.solve(**how)
    print(
        f"{problem.solver_stats.solver_name:9}{problem.status}, log det {problem.value:.5f}, "
        f"dual of the sum {total.dual_value:.3f}, {time.perf_counter() - start:.3f} s"
    )
print(f"No weights can have a log det above {problem.solver_stats.extra_stats['bound']:.5f}.\n")
print(bm.crosscheck(X, 50, weights=w.value))
