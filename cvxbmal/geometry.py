"""The paper's dual problems: the least ellipsoid around the rows (D1), and its soft-margin form (D2)."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.api import solve_with, solver_name
from cvxbmal.core.arrays import DEFAULT_TOL, Floats, positive_number
from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Report
from cvxbmal.core.pools.pool import Pool, as_pool
from cvxbmal.core.results import frozen, warn_if_short
from cvxbmal.progress import running
from cvxbmal.solvers.relaxed.enclosing import Points, positive_level

_TOL = 1e-9


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set of x with (x − c)ᵀ W (x − c) ≤ k.

    Attributes:
        matrix: W, which is the inverse of Σ α_i (x_i − c)(x_i − c)ᵀ.
        multipliers: α, between 0 and the penalty. It is positive only on and outside the boundary.
        slack: ξ, by how much each row exceeds k.
        penalty: λ, or None for D1.
        centre: c, which is zero unless it was fitted.
    """

    matrix: Floats
    multipliers: Floats = field(repr=False)
    slack: Floats = field(repr=False)
    penalty: float | None
    centre: Floats = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not len(self.centre):
            object.__setattr__(self, "centre", frozen(np.zeros(len(self.matrix))))


def ellipsoid(
    X: Pool | ArrayLike,
    penalty: float | None = None,
    n: float | None = None,
    solver: str = "hybrid",
    *,
    centre: str | None = None,
    progress: bool | Report = False,
) -> Ellipsoid:
    """Solve D1; or D2 at a `penalty`; or the D2 that matches a batch of n rows.

    "clarabel" and "scs" solve the problem as the paper states it. "hybrid" maps from P1-ε, at any N.
    The centre is the origin, or with centre="fit", wherever makes the ellipsoid least.
    """
    name = solver_name(solver, ("hybrid", "clarabel", "scs"))
    if penalty is not None and n is not None:
        raise InputError("penalty and n each fix the ellipsoid: pass only one of them.")
    penalty = None if penalty is None else positive_number(penalty, "penalty")
    if centre is not None and not (isinstance(centre, str) and centre == "fit"):
        raise InputError('centre must be "fit", or None for the origin: for another fixed centre, subtract it from X.')
    with running(None, progress) as monitor:
        points = Points(as_pool(X), centre is not None)
        problem = points.of_size(1 if n is None else n)
        if name != "hybrid":
            from cvxbmal.cvx.ellipsoids import solve_dual

            if n is not None:
                threshold = solve_with(name, problem, _TOL, monitor).threshold
                penalty = positive_level(float(points.distances(threshold, n)))
            *found, middle = map(frozen, solve_dual(points, penalty, name, monitor))
            return Ellipsoid(found[0], found[1], found[2], penalty, middle)
        enclosure = points.enclosed(penalty, n, _TOL, monitor)
        warn_if_short(enclosure.solution, DEFAULT_TOL)
    return Ellipsoid(
        matrix=frozen(enclosure.root @ enclosure.root.T),
        multipliers=frozen(enclosure.multipliers),
        slack=frozen(np.maximum(enclosure.excess, 0.0, out=enclosure.excess)),
        penalty=penalty if n is None else enclosure.level,
        centre=frozen(enclosure.centre),
    )
