"""What the solvers return, and its public form."""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.criteria.certificate import gap
from cvxbmal.core.errors import ConvergenceWarning, floor_to
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows, all_sensitivities

Status = Literal["optimal", "time_limit", "stalled", "stopped_early"]
Array = TypeVar("Array", bound=NDArray[Any])


@dataclass(frozen=True)
class Solution:
    """Certified weights, in the solvers' units: u = n·w, and logarithms of Φ for M not divided by n.

    Attributes:
        rows: The support of the weights, and the other rows that came closest to it.
        u: The weights of `rows`.
        scores: Their sensitivities, less what the limits charge them at the `multipliers`.
        B: The sensitivity matrix, in the pool's own coordinates.
        log_bound: Already lowered by `slack`, the allowance for rounding error.
    """

    objective: Objective
    rows: Rows
    u: Floats
    scores: Floats
    multipliers: Floats
    B: Floats
    threshold: float
    log_value: float
    log_bound: float
    slack: float
    status: Status
    iterations: int = 0
    scans: int = 0

    def weights_of(self, indices: Ints) -> Floats:
        """Return u at these positions in the pool."""
        nearest = self.rows.places(indices)
        return np.where(self.rows.indices[nearest] == indices, self.u[nearest], 0.0)

    def all_weights(self, scale: float = 1.0) -> Floats:
        """Return scale · u for every row of the pool."""
        weights, support = np.zeros(len(self.objective.problem.pool)), self.u > 0
        weights[self.rows.indices[support]] = self.u[support] * scale
        return weights

    @property
    def size(self) -> float:
        """The total weight, less that of any blank row."""
        problem = self.objective.problem
        return problem.n - float(self.u[self.rows.indices >= len((problem.unpadded or problem).pool)].sum())

    @property
    def use(self) -> Floats:
        """The scaled use of each limit."""
        limits, support = self.objective.problem.limits, self.u > 0
        return self.u[support] @ limits.of_rows(self.rows.indices[support]) if limits else np.zeros(0)

    @property
    def gap(self) -> float:
        problem = self.objective.problem
        return gap(problem.reported(self.log_bound), problem.reported(self.log_value))

    def efficiency(self, log_value: float, slack: float, other_bound: float = -math.inf) -> float:
        """Return the proven efficiency of a sample with this value, by the better of two bounds."""
        reported = self.objective.problem.reported
        return math.exp(min(0.0, reported(max(self.log_bound, other_bound)) - reported(log_value + math.log1p(slack))))

    @property
    def unit(self) -> float:
        """What turns the solvers' sensitivities and multipliers into falls in the caller's value."""
        problem = self.objective.problem
        return problem.n * problem.per_row(self.log_value) * problem.slope(self.log_value)


def status_of(reached: float, tol: float, monitor: Monitor) -> Status:
    if reached <= tol:
        return "optimal"
    return "time_limit" if monitor.out_of_time else "stalled"


def warn_if_short(solution: Solution, tol: float, stacklevel: int = 3) -> None:
    if solution.gap <= tol or solution.status == "stopped_early":
        return
    if solution.status == "time_limit":
        cause = "The time limit was reached: raise time_limit to close it."
    elif solution.slack > tol / 10:
        cause = "Rounding error in these columns allows no tighter proof: centre them, or raise tol."
    else:
        cause = "The solver could make no more progress: raise tol."
    message = f"The gap is {solution.gap:.1e}, above tol={tol:g}; the bound still holds. {cause}"
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The best weights 0 ≤ w ≤ 1/n that sum to 1, with proof of how near to optimal they are.

    If `select` was given no n, then n is the size of its batch, and the weights have whatever sum is best.

    Attributes:
        value: Φ_p(G M(w)⁻¹ Gᵀ) at `weights`.
        bound: A value that no weights, and so no sample, can go below.
        gap: 1 − bound / value.
        threshold: The constant c. At the optimum a row has weight 1/n if its sensitivity is above c,
            and 0 if it is below. Constraints shift it for each row: see `multipliers`.
        status: "optimal" if `gap` is within the tolerance; otherwise "time_limit" or "stalled". With no `tol`,
            `select` may have "stopped_early", where to go on would not improve the sample's proof.
    """

    value: float
    bound: float
    gap: float
    threshold: float
    status: Status
    _solution: Solution = field(repr=False)

    @cached_property
    def weights(self) -> Floats:
        """The weight of each of the N rows."""
        return frozen(self._solution.all_weights(1 / self._solution.objective.problem.n))

    @cached_property
    def sensitivity(self) -> Floats:
        """The paper's φ_p for each of the N rows: the fall in `value` per unit of weight. It takes a scan."""
        problem = self._solution.objective.problem
        return frozen(all_sensitivities(problem.pool, self._solution.B) * self._solution.unit)

    @property
    def multipliers(self) -> Floats:
        """One for each row of the constraints, in order. Row i's threshold is c + Σ_j multiplier_j · A_ji."""
        problem = self._solution.objective.problem
        return self._solution.multipliers / problem.limits.scale * self._solution.unit

    @property
    def shadow_prices(self) -> Floats:
        """For each row of the constraints, the share by which `value` falls as that limit is loosened by 1."""
        solution = self._solution
        problem = solution.objective.problem
        return problem.limits.shadow_prices(solution.multipliers, solution.use) * problem.slope(solution.log_value)

    def __repr__(self) -> str:
        return f"Relaxation(value={self.value:.7g}, bound={self.bound:.7g}, gap={self.gap:.1e}, status={self.status!r})"


def solution_of(relaxation: Relaxation) -> Solution:
    """Return what is behind a public result, for the package's own use."""
    return relaxation._solution


def relaxation_of(solution: Solution) -> Relaxation:
    problem = solution.objective.problem
    value = problem.per_row(solution.log_value)
    return Relaxation(
        value=value,
        bound=problem.per_row(min(solution.log_bound, solution.log_value)),
        gap=solution.gap,
        threshold=solution.threshold * solution.unit,
        status=solution.status,
        _solution=solution,
    )


@dataclass(frozen=True, eq=False)
class Selection:
    """A sample of n rows.

    Attributes:
        indices: Their positions in the pool, sorted. A row is listed once for each use.
        value: The criterion with weight 1/n on each. Smaller is better.
        efficiency: A proven lower bound on (best possible value) / `value`, at most 1.
        relaxation: The relaxed problem that the proof comes from.
    """

    indices: Ints
    value: float
    efficiency: float
    relaxation: Relaxation

    def __repr__(self) -> str:
        shown = np.array2string(self.indices, separator=", ", threshold=8, formatter={"int": str})
        return (
            f"Selection(n={len(self.indices)}, efficiency>={floor_to(self.efficiency, 6):.6f}, "
            f"value={self.value:.7g}, indices={shown})"
        )
