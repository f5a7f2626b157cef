"""The paper's figures, on matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import finite_array
from cvxbmal.core.errors import InputError
from cvxbmal.core.results import Relaxation, solution_of
from cvxbmal.geometry import ellipsoid

__all__ = ["ellipses", "weights"]

CHOSEN, POOL = "#b3401f", "#8a97a3"


def ellipses(X: ArrayLike, n: float, ax: Any = None) -> Any:
    """Figure 1: rows X (N, 2), the ellipses of D1 and of the D2 that matches n, and the support of each."""
    points = finite_array(X, "X")
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"Ellipses are drawn in the plane, so X must have shape (N, 2), not {points.shape}.")
    ax = _axes(ax)
    ax.scatter(*points.T, s=10, color=POOL, linewidths=0)
    angles = np.linspace(0, 2 * np.pi, 361)
    for found, name, colour, line, marks in (
        (ellipsoid(points), "D1", "black", "--", {"s": 22, "color": "black"}),
        (ellipsoid(points, n=n), f"D2, n = {n:g}", CHOSEN, "-", {"s": 110, "facecolors": "none", "color": CHOSEN}),
    ):
        outline = np.linalg.solve(np.linalg.cholesky(found.matrix / 2).T, [np.cos(angles), np.sin(angles)])
        ax.plot(*outline, line, color=colour, linewidth=1.2, label=name)
        ax.scatter(*points[found.multipliers > 1e-6 * found.multipliers.max()].T, label="its support", **marks)
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    ax.legend(ncols=4, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def weights(relaxation: Relaxation, ax: Any = None) -> Any:
    """Figure 2: each row's weight against its sensitivity, which for criterion D is its leverage."""
    problem = solution_of(relaxation).objective.problem
    leverage = problem.p == 0 and problem.target is None
    unit = problem.pool.shape[2] / relaxation.value if leverage else 1.0
    ax, w = _axes(ax), relaxation.weights
    ax.scatter(unit * relaxation.sensitivity, w, s=14, c=np.where(w > 0, CHOSEN, POOL), linewidths=0)
    ax.axvline(unit * relaxation.threshold, color="black", linestyle=":", linewidth=1, label="threshold $c$")
    ax.set(xlabel=r"leverage $x_i^T M(w)^{-1} x_i$" if leverage else r"sensitivity $\phi_p$", ylabel="weight $w_i$")
    ax.legend(frameon=False, loc="center right")
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]
