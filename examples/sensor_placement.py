"""Place sensors on a plate to estimate a smooth field: the best ten, and the cheapest that are precise enough."""

import cvxpy as cp
import numpy as np

import cvxbmal as bm

x, y = np.random.default_rng(0).random((2, 60))
modes = np.column_stack([np.cos(np.pi * i * x) * np.cos(np.pi * j * y) for i in range(3) for j in range(3 - i)])
cable = 1 + 4 * np.hypot(x, y)  # each sensor is wired to one corner

used = cp.Variable(len(modes), boolean=True)
M = modes.T @ cp.diag(used) @ modes
problems = {
    "The best 10": cp.Problem(cp.Maximize(cp.log_det(M)), [cp.sum(used) == 10]),
    "The best 10 for a cost of 35": cp.Problem(cp.Maximize(cp.log_det(M)), [cp.sum(used) == 10, cable @ used <= 35]),
    "The fewest with total variance 1.5": cp.Problem(cp.Minimize(cp.sum(used)), [cp.tr_inv(M) <= 1.5]),
}
for name, problem in problems.items():
    problem.solve(method="hybrid")
    sites = np.flatnonzero(used.value)
    print(f"{name}: {problem.status}, sites {sites.tolist()}, cost {cable[sites].sum():.1f}")

print("Without CVXPY:", bm.select(modes, 10, exact=True).indices.tolist())
