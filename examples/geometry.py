"""Draw the paper's Figures 1 and 2 into the current folder: the two ellipses, and weight against leverage."""

import matplotlib.pyplot as plt
import numpy as np

import cvxbmal as bm

X = np.random.default_rng(3).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 100)
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
bm.plots.ellipses(X, 10, left)
bm.plots.weights(bm.relax(X, 10), right)
plt.savefig("geometry.png", dpi=110)
print("Wrote geometry.png")
