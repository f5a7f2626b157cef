"""`crosscheck`: every check, with its name and tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cvxbmal.core.arrays import Floats
from cvxbmal.core.feasible.limits import Constraints
from cvxbmal.core.monitor import Monitor, Report
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.problem import Problem
from cvxbmal.progress import running
from cvxbmal.verify import agreement, allocations, duality, forms, optimality
from cvxbmal.verify.evidence import Evidence, Skip

# A value is flat at its optimum, so weights that are right to 1e-5 in value fix M only to about its root.
_VALUE, _MATRIX = 1e-5, 5e-3
_SOLVERS = {"paper": "Algorithm 3", "clarabel": "Clarabel", "scs": "SCS"}

CHECKS: dict[str, tuple[Callable[[Evidence], float], float]] = {
    "weights are feasible": (agreement.feasibility, 1e-6),
    "value meets the hybrid's bound": (agreement.hybrid_bound, _VALUE),
    **{f"value agrees with {name}": (partial(agreement.same_value, key), _VALUE) for key, name in _SOLVERS.items()},
    **{f"M agrees with {name}": (partial(agreement.same_matrix, key), _MATRIX) for key, name in _SOLVERS.items()},
    "strong duality of P1 and D1": (duality.hard_duality, _VALUE),
    "strong duality of P2 and D2": (duality.soft_duality, _VALUE),
    "W is the inverse of M": (duality.inverse, _MATRIX),
    "KKT conditions of D2": (duality.kkt, 1e-4),
    "Theorem 1: trichotomy of P2": (duality.soft_trichotomy, 1e-4),
    "Theorem 2: P2 solves P1-eps": (duality.normalised_solves_capped, 1e-4),
    "Theorem 2: P1-eps solves P2": (duality.capped_solves_penalised, _VALUE),
    "Corollary 1: trichotomy of leverage": (optimality.leverage_trichotomy, _VALUE),
    "Theorem 3 (i): equivalence for D": (optimality.leverage_equivalence, _VALUE),
    "Theorem 3 (ii): weights rise with leverage": (optimality.leverage_ordering, _VALUE),
    "Kiefer and Wolfowitz: G and D agree with no caps": (optimality.kiefer_wolfowitz, _VALUE),
    "Lemma 1: convexity": (optimality.convexity, 1e-9),
    "Theorem 4 (i): equivalence": (optimality.equivalence, _VALUE),
    "Theorem 4 (ii): weights rise with sensitivity": (optimality.ordering, _VALUE),
    "Corollary 2: trichotomy of sensitivity": (optimality.trichotomy, _VALUE),
    "only binding constraints have multipliers": (optimality.slackness, _VALUE),
    "Theorem 5: Algorithm 2 descends to the optimum": (optimality.algorithm2_converges, _VALUE),
    "Corollary 3: Algorithm 3 descends to the optimum": (optimality.algorithm3_converges, _VALUE),
    "sensitivity matches finite differences": (optimality.finite_differences, 1e-6),
    "no enumerated sample beats the bound": (agreement.enumeration, 1e-10),
    "the exact search finds the enumerated best": (agreement.exact_search, _VALUE),
    **{f"CVXPY form: {form}": (forms.check_of(form), _VALUE) for form in forms.FORMS},
    "CVXPY allocations agree with Clarabel": (partial(allocations.same_answer, "clarabel"), _VALUE),
    "CVXPY allocations agree with SCS": (partial(allocations.same_answer, "scs"), _VALUE),
    "CVXPY allocations have the threshold form": (allocations.threshold_form, _VALUE),
}


@dataclass(frozen=True)
class Check:
    """One check. If it was skipped, `passed` and `residual` are None and `reason` says why."""

    name: str
    residual: float | None
    tolerance: float
    passed: bool | None
    reason: str = ""

    def __str__(self) -> str:
        if self.residual is None:
            return f"skipped  {self.name:<49} {self.reason}"
        verdict, sign = ("passed", "<=") if self.passed else ("FAILED", " >")
        return f"{verdict:<8} {self.name:<49} {self.residual:7.1e} {sign} {self.tolerance:.0e}"


@dataclass(frozen=True, repr=False)
class Crosscheck:
    """The checks of one problem. It prints as a table."""

    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return all(check.passed is not False for check in self.checks)

    def __repr__(self) -> str:
        verdicts = [check.passed for check in self.checks]
        tally = f"{verdicts.count(True)} passed, {verdicts.count(False)} failed, {verdicts.count(None)} skipped"
        return "\n".join([*map(str, self.checks), tally])


def crosscheck(
    pool: Pool | ArrayLike,
    n: float,
    criterion: str | float = "D",
    *,
    target: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    constraints: Constraints = (),
    repeats: ArrayLike = 1,
    weights: ArrayLike | None = None,
    progress: bool | Report = False,
) -> Crosscheck:
    """Check a solution against the other solvers and the paper's theorems.

    The solution is the hybrid's, or `weights`: N numbers from anywhere, which should sum to 1. The other
    arguments are those of `relax`.
    """
    problem = Problem.of(pool, n, criterion, target, prior, repeats=repeats).under(constraints)
    u = None if weights is None else problem.scaled_weights(weights, "weights")
    with running(None, progress) as monitor:
        return check_problem(problem, u, monitor)


def check_problem(problem: Problem, u: Floats | None, monitor: Monitor) -> Crosscheck:
    evidence = Evidence(problem, u, monitor)
    return Crosscheck(tuple(run_check(name, evidence) for name in CHECKS))


def run_check(name: str, evidence: Evidence) -> Check:
    measure, tolerance = CHECKS[name]
    evidence.monitor.report(f"Checking: {name}")
    try:
        with np.errstate(all="ignore"):
            residual = float(measure(evidence))
    except Skip as skip:
        return Check(name, None, tolerance, None, str(skip))
    except np.linalg.LinAlgError:  # singular weights
        residual = math.inf
    return Check(name, math.inf if math.isnan(residual) else residual, tolerance, residual <= tolerance)
