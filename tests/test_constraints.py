import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

import cvxbmal as bm
from cvxbmal.core.feasible.polytope import Polytope
from cvxbmal.solvers.integer import rounding
from tests.reference import factor_pool, logistic_pool, random_case

X = logistic_pool(400, 4)
GROUPS, COST = np.arange(400) % 5, np.exp(np.abs(X[:, 1] / X[:, 0]))


def random_limits(case, seed):
    """Quotas, budgets and general rows, all of which one random sample meets, some of them with nothing to spare."""
    rng, size = np.random.default_rng([seed, 1]), len(case.pool)
    x, limits = np.bincount(rng.choice(case.available, case.n, replace=False), minlength=size), []
    for kind in rng.integers(0, 4, rng.integers(1, 4)):
        if kind < 2:
            groups, spare = rng.integers(0, rng.choice([2, 3, 30 if size > 100 else 2]), size), rng.integers(3)
            counts = {group: x[groups == group].sum() for group in np.unique(groups)}
            most = {group: count + spare for group, count in counts.items()} if kind else None
            limits.append(bm.quota(groups, {group: max(0, count - spare) for group, count in counts.items()}, most))
        elif kind == 2:
            cost = rng.lognormal(0, rng.choice([0.3, 2]), size) * 10.0 ** rng.integers(-3, 6)
            limits.append(bm.budget(cost, cost @ x * rng.choice([1, 1.2])))
        else:
            A = rng.standard_normal((2, size))
            limits.append(LinearConstraint(scipy.sparse.coo_matrix(A), A @ x - [0.1, np.inf], A @ x + 0.2))
    return limits


def meet(limits, samples, tolerance=1e-13):
    uses = [(limit, np.atleast_2d(samples) @ limit.A.T) for limit in limits]
    margins = [np.minimum(use - limit.lb, limit.ub - use) / (1 + np.abs(use)) for limit, use in uses]
    return np.hstack(margins).min(axis=1) >= -tolerance


def test_the_bound_holds_and_the_best_sample_is_nearly_always_found():
    found = 0
    for seed in range(50):
        case = random_case(seed)
        limits, samples = random_limits(case, seed), case.all_samples()
        best, chosen = (
            case.value(samples[meet(limits, samples)] / case.n).min(),
            case.call(bm.select, constraints=limits),
        )
        assert meet(limits, np.bincount(chosen.indices, minlength=len(case.pool)))
        assert chosen.relaxation.bound <= best * (1 + 1e-10)
        assert chosen.efficiency <= best / case.value_of_rows(chosen.indices) + 1e-10
        found += chosen.value <= best * (1 + 1e-7)
    assert found >= 45


@pytest.mark.parametrize("seed", range(25))
def test_the_hybrid_agrees_with_clarabel(seed):
    case = random_case(seed, 200)
    limits = random_limits(case, seed)
    ours, theirs = (case.call(bm.relax, constraints=limits, solver=s, tol=1e-5) for s in ("hybrid", "clarabel"))
    assert meet(limits, case.n * np.array([ours.weights, theirs.weights]), 1e-8).all()
    assert max(ours.bound, theirs.bound) <= min(ours.value, theirs.value) * (1 + 1e-8)


@pytest.mark.filterwarnings("ignore::cvxbmal.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(12))
def test_the_bound_covers_a_pool_that_is_only_scanned(seed):
    case = random_case(seed, 40_000)
    limits = random_limits(case, seed)
    tight = case.call(bm.relax, constraints=limits)
    assert tight.status == "optimal"
    assert meet(limits, case.n * tight.weights, 1e-8)
    for options in ({"tol": 0.05}, {"time_limit": 0}):
        assert case.call(bm.relax, constraints=limits, **options).bound <= tight.value * (1 + 1e-9)
    thresholds = (
        tight.threshold + scipy.sparse.vstack([scipy.sparse.csr_array(c.A) for c in limits]).T @ tight.multipliers
    )
    excess = np.delete(tight.sensitivity - thresholds, [] if case.labelled is None else case.labelled) / tight.value
    u = case.n * tight.weights[case.available]
    assert np.maximum(-u * excess, (1 - u) * excess).max() < 1e-5 * case.n


@given(st.integers(0, 10**6), st.sampled_from([0.1, 10.0]))
def test_the_projection_is_the_nearest_point(seed, size):
    rng = np.random.default_rng(seed)
    inside, A, point = rng.uniform(0, 1, 8), rng.integers(-1, 3, (8, 3)) * 1.0, size * rng.standard_normal(8)
    lower, upper = inside @ A - [0, 0.3, np.inf], inside @ A + [0, 0.3, 0.1]
    region = Polytope(np.ones(8), inside.sum(), A, lower, upper, np.full(3, 2.0))
    u, _ = region.nearest(point, np.zeros(3))
    rows = [
        LinearConstraint(np.vstack([np.ones(8), A[:, 0]]), *[[inside.sum(), lower[0]]] * 2),
        LinearConstraint(A.T[1:], lower[1:], upper[1:]),
    ]
    best = minimize(lambda v: ((v - point) ** 2).sum() / size, inside, bounds=[(0, 1)] * 8, constraints=rows, tol=1e-10)
    assert region.violation(u) < 1e-10
    np.testing.assert_allclose(u, best.x, atol=2e-3)


def test_a_shadow_price_is_the_gain_from_loosening():
    def relaxed(least, total):
        return bm.relax(X, 60, "A", constraints=[bm.quota(GROUPS, {0: least}), bm.budget(COST, total)], tol=1e-9)

    base = relaxed(30.5, 130)
    gains = [1 - relaxed(*looser).value / base.value for looser in ((30.49, 130), (30.5, 130.01))]
    assert base.shadow_prices[[0, 5]] == pytest.approx(np.array(gains) / 0.01, rel=1e-2)
    assert not base.shadow_prices[1:5].any()


def test_rare_groups_and_cheap_rows_that_the_first_sample_misses():
    pool, groups, cost = logistic_pool(200_000, 4), np.zeros(200_000, dtype=int), np.full(200_000, 100.0)
    groups[150_000:150_040], cost[7:200_000:1000] = 1, 1.0
    chosen = bm.select(pool, 100, constraints=[bm.quota(groups, 35), bm.budget(cost, 3565)])
    assert (groups[chosen.indices].sum(), cost[chosen.indices].sum()) == (35, 3565)
    assert chosen.efficiency > 0.99


def test_hundreds_of_overlapping_limits_on_tied_rows():
    a, b, c = np.random.default_rng(0).integers(0, [[6], [150], [40]], (3, 20_000))
    limits = [bm.quota(b, 2, 4), bm.quota(c, 8, 13), bm.budget(1.0 + a, 1300)]
    chosen = bm.select(factor_pool(a, c % 4), 400, constraints=limits)
    assert meet(limits, np.bincount(chosen.indices, minlength=20_000))
    assert chosen.efficiency > 0.999


@pytest.mark.parametrize("solver", ["hybrid", "clarabel"])
@pytest.mark.parametrize(
    ("n", "limits", "message"),
    [
        (390, [bm.quota(GROUPS, 79)], "5 groups of at least 79 need 395 rows, but n is 390"),
        (60, [bm.quota(GROUPS, at_most=10)], "5 groups of at most 10 can give 50 rows, but n is 60"),
        (100, [bm.quota(GROUPS, {2: 90})], "group 2 needs at least 90, but has only 80 rows"),
        (60, [bm.budget(np.arange(400), 1000)], "total cost must be at most 1,000, but the least .* is 1,770"),
        (60, [bm.quota(GROUPS, {4: 30}), bm.budget(GROUPS, 100)], "group 4 at least 30 and total cost at most 100"),
        (60, [LinearConstraint(COST, 5, 4)], r"row 0 of constraints\[0\]"),
    ],
)
def test_limits_that_cannot_be_met_are_named_with_their_numbers(n, limits, message, solver):
    with pytest.raises(ValueError, match=message):
        bm.relax(X, n, constraints=limits, solver=solver)


def test_none_exists_is_told_from_none_found(monkeypatch):
    odd = LinearConstraint(2.0 * (GROUPS == 0), 7, 7)
    assert bm.relax(X, 20, constraints=odd).status == "optimal"
    with pytest.raises(ValueError, match="No sample exists: fractions of rows could"):
        bm.select(X, 20, constraints=odd)
    monkeypatch.setattr(rounding, "_MOST_INTEGERS", 100)
    with pytest.raises(ValueError, match="was found, though one may exist"):
        bm.select(logistic_pool(20_000, 3), 20, constraints=LinearConstraint(2.0 * (np.arange(20_000) < 5), 7, 7))


def test_efficiency_is_among_samples_within_the_limits():
    limits = [bm.budget(COST, 110)]
    rows = bm.select(X, 60, constraints=limits).indices
    assert bm.efficiency(X, rows) < 0.9 < 0.995 < bm.efficiency(X, rows, constraints=limits)
    with pytest.raises(ValueError, match=r"total cost is [\d.]+, but must be at most 110"):
        bm.efficiency(X, bm.select(X, 60).indices, constraints=limits)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bm.budget([1, -2.5], 3), r"row 1 is negative \(-2.5\)"),
        (lambda: bm.budget([1, 2, None], 3), "row 2 is missing"),
        (lambda: bm.quota(["north", "south"], {"nort": 1}), "unknown group 'nort'. Did you mean 'north'"),
        (lambda: bm.quota([1, 2]), "at_least, at_most or both"),
        (lambda: bm.select(X, 9, constraints=[bm.quota([None, *GROUPS[1:]], 1)]), "Row 0 has no group"),
        (lambda: bm.select(X, 9, constraints=[bm.budget([1, 2], 3)]), "is for 2 rows, but there are 400"),
        (lambda: bm.select(X, 9, constraints=[COST]), "is a ndarray"),
        (lambda: bm.select(X, 9, constraints=[LinearConstraint(COST * np.nan, 0, 1)]), "NaN or infinity in row 0"),
        (lambda: bm.select(factor_pool(GROUPS), 9, constraints=[bm.quota(GROUPS, None, {2: 0})]), "constraints leave"),
        (lambda: bm.select(factor_pool(GROUPS), 9, constraints=[bm.budget(GROUPS == 2, 0)]), "shut out all the rows"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dear", [1e7, 1e12, 1e18])
def test_one_huge_cost_does_not_blunt_the_budget(dear):
    cost = np.append(dear, np.random.default_rng(0).uniform(1, 3, 399))
    chosen = bm.select(X, 20, constraints=bm.budget(cost, 30))
    assert cost[chosen.indices].sum() <= 30
    assert chosen.value == pytest.approx(bm.select(X[1:], 20, constraints=bm.budget(cost[1:], 30)).value, rel=1e-2)


@pytest.mark.parametrize("n", [1, 20])
@pytest.mark.parametrize("seed", range(8))
def test_a_tight_budget_on_wildly_skewed_costs(seed, n):
    cost = np.random.default_rng(seed).lognormal(0, 4, 400)
    total = 1.2 * np.sort(cost)[:n].sum()
    assert n * cost @ bm.relax(X, n, constraints=bm.budget(cost, total), tol=1e-5).weights <= total * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_criterion_e_on_a_thin_feasible_set(seed):
    pool, limit = (
        np.random.default_rng(seed + 8).standard_normal((9, 2)),
        LinearConstraint([1, 2, 2, 0, 2, 1, 1, 1, -1], 10, 10),
    )
    assert bm.relax(pool, 8, "E", constraints=limit).status == "optimal"


@pytest.mark.parametrize("seed", [0, 1, 16])
def test_exact_quotas_pass_an_audit_and_have_no_price_alone(seed):
    rng = np.random.default_rng(seed)
    pool, cost = rng.standard_normal((200, 4))[:60], rng.uniform(1, 3, 200)[:60]
    limits = [bm.quota(np.arange(60) % 3, 4, 4), bm.budget(cost, 20)]
    found = bm.relax(pool, 12, constraints=limits, solver="clarabel")
    assert bm.crosscheck(pool, 12, constraints=limits, weights=found.weights).passed
    assert bm.relax(pool, 12, constraints=limits).shadow_prices == pytest.approx(
        [0, 0, 0, found.shadow_prices[3]], rel=1e-2
    )
