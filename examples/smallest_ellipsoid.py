"""The smallest ellipse around points, as CVXPY code usually writes it, drawn into the current folder."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxbmal as bm

points = np.random.default_rng(0).multivariate_normal([3, 1], [[2, 1], [1, 1]], 2000)
A, b = cp.Variable((2, 2), PSD=True), cp.Variable((2, 1))
inside = cp.norm(A @ points.T + b, axis=0) <= 1
problem = cp.Problem(cp.Maximize(cp.log_det(A)), [inside])
problem.solve(method="hybrid")
touching = inside.dual_value > 1e-6
print(f"{problem.status}: area {np.pi / np.exp(problem.value):.4f}, held by {touching.sum()} points")
print(
    "Centre", -np.linalg.solve(A.value, b.value).ravel(), "or without CVXPY", bm.ellipsoid(points, centre="fit").centre
)

angles = np.linspace(0, 2 * np.pi, 200)
_, axes = plt.subplots(layout="constrained")
axes.plot(*points.T, ".", color="0.6", markersize=2)
axes.plot(*np.linalg.solve(A.value, np.array([np.cos(angles), np.sin(angles)]) - b.value))
axes.plot(*points[touching].T, "o", label="points with a positive dual")
axes.set(aspect="equal", title="The smallest ellipse around 2,000 points")
axes.legend()
plt.savefig("ellipse.png", dpi=110)
print("Wrote ellipse.png")
