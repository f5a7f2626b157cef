"""Problems in reciprocals of the weights, against Clarabel and published answers."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import cvxbmal as bm
from cvxbmal.core.monitor import Monitor
from cvxbmal.cvx.conic import solve_tightly
from cvxbmal.cvx.solving import allotting
from tests.allocations import awkward

N = 12
rng = np.random.default_rng(0)
v, c, V = rng.lognormal(0, 2, N), rng.lognormal(0, 1, N), rng.lognormal(0, 1, (3, N))
P = np.append([0.0, 1.0], rng.uniform(0, 0.4, N - 2))
G = 1.0 * (np.arange(N) % 3 == np.arange(3)[:, None])
b = V.sum(axis=1) * [2.0, 2.2, 9.0]
inv, sparse = cp.inv_pos, scipy.sparse.csr_array


def sized(p):
    return [cp.sum(p) == 5, p >= 0.15, p <= 1]


# Each gives a cost and constraints.
FORMS = {
    "product": lambda p: (v @ inv(p), sized(p)),
    "multiply": lambda p: (cp.sum(cp.multiply(v, inv(p) - 1)), sized(p)),
    "power": lambda p: (cp.power(p, -1) @ v / 7 + 3, sized(p)),
    "operator": lambda p: (cp.sum(p**-1) + c @ p, [p <= 1]),
    "scalars": lambda p: (sum(v[i] * inv(p[i]) for i in range(N)), sized(p)),
    "scalars bounded": lambda p: (c @ p, [sum(v[i] * p[i] ** -1 for i in range(N)) <= 3 * v.sum(), p <= 1]),
    "scaled inside": lambda p: (cp.sum(inv(p / v)) + c @ inv(3 * p), sized(p)),
    "one sum of both": lambda p: (cp.sum(cp.multiply(v, inv(p)) + cp.multiply(c, p) + 2 * inv(p)), [p <= 2]),
    "slices": lambda p: (v[:7] @ inv(p[:7]) + v[5:] @ inv(p)[5:] + cp.sum(inv(p[[0, 0, 3]])), sized(p)),
    "some weights only priced": lambda p: (v[:9] @ inv(p[:9]) - c @ p, [cp.sum(p) <= 5, p >= -0.1, p <= 1]),
    "margins": lambda p: (c @ p, [V @ inv(p) <= b, p <= 0.8, G @ p >= [0.5, 2.6, 0.5]]),
    "sparse margins": lambda p: (c @ p, [sparse(V * G) @ (inv(p) - 1) <= b / 4, sparse(G) @ p <= 3, p <= 1]),
    "margins by axis": lambda p: (c @ p, [cp.sum(cp.multiply(V, inv(p)[None]), axis=1) <= b]),
    "margins by column": lambda p: (c @ p, [cp.sum(cp.multiply(V.T, inv(p)[:, None] - 1), axis=0) <= b]),
    "stacked margins": lambda p: (cp.norm1(p), [cp.NonNeg(b - cp.hstack([row @ inv(p) for row in V]))]),
    "plain sum bounded": lambda p: (c @ p, [40 >= cp.sum(inv(p)), p[0] == 0.5, G[1] @ p == 2]),  # noqa: SIM300
    "each reciprocal bounded": lambda p: (v @ inv(p), [cp.multiply(c, inv(p)) <= 6, cp.sum(p) <= 5, p >= 0.1]),
    "both": lambda p: (v @ inv(p), [V[0] @ inv(p) <= 1.2 * b[0], c @ p <= c.sum() / 2, p <= 1]),
    "earlier rounds": lambda p: (v @ inv(P + cp.multiply(1 - P, p)), [cp.sum(p) == 3, p >= 0, p <= 1]),
    "earlier margins": lambda p: (c @ p, [V @ (inv(P + cp.multiply(1 - P, p)) - 1) <= b / 2, p >= 0, p <= 1]),
    "complement": lambda p: (v @ inv(1 - p), [cp.sum(p) >= 7, p >= 0.1, p <= 0.85]),
    "matrix": lambda p: (cp.sum(cp.multiply(V[:, :4], inv(Q := p.reshape((3, 4), "C")))), [cp.sum(Q, axis=0) <= c[:4]]),
    "strata": lambda p: (1e3 * v @ inv(p), [c @ p <= 500, p >= 12]),
    "rows with no variance": lambda p: ((v * G[0]) @ inv(p) + c @ p, [p >= 0.01, G[1] @ p >= 1]),
}


def assert_as_clarabel(problem):
    leaves = [*problem.variables(), *(each.dual_variables[0] for each in problem.constraints)]
    solve_tightly(problem, "clarabel", 1e-7, Monitor())
    value, wanted = problem.value, [leaf.value for leaf in leaves]
    assert problem.solve(method="hybrid") == pytest.approx(value, rel=1e-6)
    assert (problem.status, problem.objective.value) == (cp.OPTIMAL, pytest.approx(value, rel=1e-6))
    assert problem.solver_stats.extra_stats["bound"] == pytest.approx(value, rel=1e-6)
    for leaf, theirs in zip(leaves, wanted, strict=True):
        assert np.shape(leaf.value) == leaf.shape
        np.testing.assert_allclose(leaf.value, theirs, atol=1e-3 * np.abs(theirs).max() + 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_values_weights_and_duals_are_clarabels(form):
    cost, constraints = FORMS[form](cp.Variable(N))
    assert_as_clarabel(cp.Problem(cp.Maximize(-cost) if len(form) % 2 else cp.Minimize(cost), constraints))


def test_attributes_and_several_variables():
    p, q, t = cp.Variable(N, bounds=[0.15, 1]), cp.Variable((2, 2), nonneg=True), cp.Variable(bounds=[None, 0.3])
    assert_as_clarabel(cp.Problem(cp.Minimize(v @ inv(p)), [cp.sum(p) <= 5]))
    assert_as_clarabel(cp.Problem(cp.Minimize(inv(t)), [t <= 0.2]))
    assert_as_clarabel(cp.Problem(cp.Minimize(v @ inv(p) + cp.sum(inv(q)) + 9 * inv(t)), [c @ p + cp.sum(q) + t <= 7]))


def test_parameters_are_read_at_each_solve():
    p, weights, most, n = cp.Variable(N), cp.Parameter(N, nonneg=True), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(weights @ inv(p)), [V @ inv(p) <= most, cp.sum(p) <= n, p <= 1])
    for weights.value, most.value, n.value in ((v, b, 7), (c, 1.1 * b, 6), (v, 5 * b, 3)):
        assert_as_clarabel(problem)


def test_stratallos_published_answers():
    x, sizes, caps = cp.Variable(4), np.array([3000, 4000, 5000, 2000]), [100, 90, 70, 80]
    variance = (sizes * [48, 79, 76, 16]) ** 2 @ inv(x)
    cp.Problem(cp.Minimize(variance), [cp.sum(x) == 190, x <= caps]).solve(method="hybrid")
    np.testing.assert_allclose(x.value, [35.121951, 77.073171, 70, 7.804878], atol=1e-5)
    cost = np.array([0.5, 0.6, 0.6, 0.3]) @ x
    cp.Problem(cp.Minimize(cost), [sizes**2 @ inv(x) <= 1_070_000, x <= caps]).solve(method="hybrid")
    np.testing.assert_allclose(x.value, [40.39682, 49.16944, 61.46181, 34.76805], atol=1e-5)


def declared(each, unit):
    """Write an allocation in weights of this unit, leaving out caps that only stand for none."""
    w = cp.Variable(len(each))
    x, capped = w / unit, each.cap < 1e9
    limits = [each.A @ x >= each.lower, each.A @ x <= each.upper, x >= each.floor]
    limits += [x[capped] <= each.cap[capped]] if capped.any() else []
    limits += [each.V @ inv(x) <= each.most] if len(each.most) else []
    return cp.Problem(cp.Minimize(each.variance @ inv(x) + each.cost @ x), limits), x


def assert_proved(each, unit):
    """The user's own duals give a Lagrangian whose least value, found row by row, meets the objective."""
    problem, x = declared(each, unit)
    value = problem.solve(method="hybrid")
    assert problem.status == cp.OPTIMAL
    below, above, *_, last = (constraint.dual_value for constraint in problem.constraints)
    assert min(np.min(constraint.dual_value) for constraint in problem.constraints) >= 0
    assert each.violations(x.value).max() <= 2e-8
    assert each.value(x.value) == pytest.approx(value, rel=1e-9, abs=0)
    tight = replace(each, cap=np.minimum(each.cap, 2 * x.value.sum()))
    assert tight.bound(np.append(last[: len(each.most)], above - below)) == pytest.approx(value, rel=2e-6, abs=0)


@pytest.mark.parametrize("seed", range(24))
def test_units_over_twelve_orders_of_magnitude(seed):
    assert_proved(awkward(seed, 12), 10.0 ** (seed % 13 - 6))


@pytest.mark.parametrize("seed", [26, 146])
def test_the_barrier_is_not_lowered_before_the_weights_have_settled(seed):
    assert_proved(awkward(seed), 1.0)


ENDLESS = {
    "margin out of reach": (cp.INFEASIBLE, lambda p: (c @ p, [V @ inv(p) <= 0.45 * b, p <= 1])),
    "margin and budget": (cp.INFEASIBLE, lambda p: (0, [v @ inv(p) <= 1, c @ p <= 1])),
    "margin of 0": (cp.INFEASIBLE, lambda p: (c @ p, [v @ inv(p) <= 0])),
    "quotas": (cp.INFEASIBLE, lambda p: (v @ inv(p), [G @ p >= 2, cp.sum(p) <= 5])),
    "outside the domain": (cp.INFEASIBLE, lambda p: (v @ inv(p), [p[0] <= -1, p <= 1])),
    "a needed row is barred": (cp.INFEASIBLE, lambda p: (c @ p, [v @ inv(p) <= 1e9, p[0] == 0])),
    "reward": (cp.UNBOUNDED, lambda p: (v @ inv(p) - 1e-9 * p[0], [p[1:] <= 1])),
    "reward along a limit": (cp.UNBOUNDED, lambda p: (p[1] - 2 * p[0], [v @ inv(p) <= 9, p[0] <= p[1]])),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_infeasible_and_unbounded_problems(name):
    status, form = ENDLESS[name]
    cost, constraints = form(p := cp.Variable(N))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    value = problem.solve(method="hybrid")
    assert (problem.status, value, p.value) == (status, np.inf if status == cp.INFEASIBLE else -np.inf, None)


def test_an_optimum_far_beyond_the_datas_scale_or_never_reached():
    p = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(inv(p))), [p[0] + 1e-12 * p[1] <= 1])
    assert problem.solve(method="hybrid") == pytest.approx((1 + 1e-6) ** 2, rel=1e-8)
    problem = cp.Problem(cp.Minimize(cp.sum(inv(p))), [p[0] <= 1])
    assert (problem.solve(method="hybrid"), problem.status) == (pytest.approx(1), cp.OPTIMAL)
    assert problem.solver_stats.extra_stats["bound"] <= 1 + 1e-12
    problem = cp.Problem(cp.Minimize(0), [v @ inv(cp.Variable(N)) <= 1])
    assert (problem.solve(method="hybrid"), problem.status) == (0, cp.OPTIMAL)


@pytest.mark.parametrize("left", [1e-3, 1e-5, 1e-10, 2e-16])
def test_earlier_chances_that_are_nearly_1(left):
    q, earlier = cp.Variable(N), np.where(G[0], 1 - left, P)
    limits = [V @ inv(earlier + cp.multiply(1 - earlier, q)) <= 0.7 * b, G[0] @ q >= 0.5, q >= 0, q <= 1]
    assert_as_clarabel(cp.Problem(cp.Minimize(c @ q), limits))


def test_an_optimum_of_0():
    q = cp.Variable(N, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(c @ q), [v @ inv(0.5 + q / 2) <= 3 * v.sum()])
    assert (problem.solve(method="hybrid"), problem.status) == (pytest.approx(0, abs=1e-9), cp.OPTIMAL)


def test_an_answer_that_misses_a_constraint_is_not_called_optimal(monkeypatch):
    sound = allotting.allocate
    monkeypatch.setattr(allotting, "allocate", lambda *args: replace(found := sound(*args), x=found.x * (1 - 1e-7)))
    problem = cp.Problem(cp.Minimize(c @ (p := cp.Variable(N))), [V @ inv(p) <= b])
    with pytest.warns(bm.ConvergenceWarning, match="misses a constraint"):
        problem.solve(method="hybrid")
    assert problem.status == cp.OPTIMAL_INACCURATE


def test_a_run_that_stops_says_so_and_its_bound_holds():
    cost, constraints = FORMS["margins"](cp.Variable(N))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with pytest.warns(bm.ConvergenceWarning, match="time limit"):
        problem.solve(method="hybrid", time_limit=1e-9)
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.extra_stats["bound"] <= problem.solve(solver=cp.CLARABEL)


REFUSED = [
    ("negative weight", lambda p: ((v - 1) @ inv(p), sized(p))),
    ("negative weight", lambda p: (c @ p, [v @ inv(p) >= 1])),
    ("from above", lambda p: (c @ p, [v @ inv(p) == 100])),
    ("mixes reciprocals", lambda p: (c @ p, [v @ inv(p) + cp.sum(p) <= 100])),
    ("mixes reciprocals", lambda p: ((t := cp.Variable()) + c @ p, [V @ inv(p) <= t, *sized(p)])),
    ("whole numbers", lambda _: (v @ inv(p := cp.Variable(N, integer=True)), [cp.sum(p) <= 50])),
    ("of one weight", lambda p: (cp.sum(inv(G @ p)), sized(p))),
    ("of one weight", lambda p: (v @ inv(cp.sqrt(p)), sized(p))),
    ("of one weight", lambda p: (v @ inv(inv(p)), sized(p))),
    ("same amount", lambda p: (v @ inv(p) + c @ inv(1 - p), [])),
    ("same amount", lambda p: (v @ inv(p) + c @ inv(p + 1), sized(p))),
    ("only linear costs", lambda p: (cp.max(V @ inv(p)) + c @ p, sized(p))),
    ("only real, linear", lambda p: (v @ inv(p), [cp.norm(p) <= 1])),
    ("sums of inv_pos", lambda p: (v @ p**-2, sized(p))),
    ("has no bound", lambda p: (inv(p[0]), [cp.sum(p) == 1])),
    ("may be negative", lambda p: (v @ inv(p + 1), [cp.norm1(p) <= 1])),
    ("not finite", lambda p: (np.append(v[1:], np.inf) @ inv(p), sized(p))),
    ("nothing limits", lambda p: (v @ inv(p), [])),
    ("infinite for all", lambda p: (v @ inv(p), [p <= 1, p[0] == 0])),
]


@pytest.mark.parametrize(("why", "form"), REFUSED)
def test_near_misses_are_refused(why, form):
    cost, constraints = form(cp.Variable(N))
    with pytest.raises(cp.SolverError, match=f"method='hybrid' cannot take.*{why}"):
        cp.Problem(cp.Minimize(cost), constraints).solve(method="hybrid")
