import itertools
import math
import tracemalloc

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest

import cvxbmal as bm

CRITERIA = {"D": 0.0, "A": 1.0, "E": math.inf, 0.5: 0.5, 3.0: 3.0}


def models(n_rows, seed=0):
    """Three models of the same rows, which differ in size and in rank."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n_rows), rng.standard_normal((n_rows, 2))])
    return [X, X[:, :2] * np.exp(X[:, 2:] / 2), rng.standard_normal((n_rows, 2, 3)) * [1, 5, 0.3]]


def value(arrays, shares, w, p, G=None, prior=0.0):
    """The definition."""
    values = []
    for F in (each.reshape(len(w), -1, each.shape[-1]) for each in arrays):
        M = np.einsum("i,ira,irb->ab", w, F, F) + prior * np.eye(F.shape[2])
        if np.linalg.eigvalsh(M)[0] < 1e-10:
            return math.inf
        spectrum = np.linalg.eigvalsh(np.linalg.inv(M) if G is None else G @ np.linalg.solve(M, G.T))
        values.append(mean(spectrum, p, None))
    return mean(np.array(values), p, shares)


def mean(x, p, weights):
    if p in (0, math.inf):
        return x.max() if p else np.exp(np.average(np.log(x), weights=weights))
    return np.average(x**p, weights=weights) ** (1 / p)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_value_is_the_definitions_and_the_optimum_is_a_conic_solvers(criterion):
    arrays, shares = models(80), [5, 1, 2]
    pool = bm.Pool.scenarios(arrays, shares)
    limits = [bm.quota(np.arange(80) % 2, {0: 7}), bm.budget(1 + np.abs(arrays[0][:, 1]), 19)]
    for options in ({}, {"constraints": limits, "repeats": 2}):
        found = bm.relax(pool, 10, criterion, **options)
        assert found.status == "optimal"
        assert found.value == pytest.approx(value(arrays, shares, found.weights, CRITERIA[criterion]), rel=1e-9)
        assert bm.relax(pool, 10, criterion, solver="clarabel", tol=1e-3, **options).value == pytest.approx(
            found.value, rel=1e-5
        )


@pytest.mark.parametrize("criterion", [*CRITERIA, "I"])
def test_equal_scenarios_are_block_diagonal_factors_on_a_pool_that_is_scanned(criterion):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((40_000, 3))
    pools = [bm.models.logistic(guess, X) for guess in rng.standard_normal((3, 3))]
    blocks = np.zeros((len(X), 3, 9))
    for s, pool in enumerate(pools):
        blocks[:, s, 3 * s : 3 * s + 3] = pool.take(np.arange(len(X)))[:, 0]
    ours, theirs = bm.select(bm.Pool.scenarios(pools), 60, criterion), bm.relax(blocks, 60, criterion)
    assert ours.relaxation.value == pytest.approx(theirs.value, rel=3e-6)
    assert ours.relaxation.bound <= theirs.value
    assert ours.efficiency == pytest.approx(bm.efficiency(blocks, ours.indices, criterion), abs=1e-5)
    assert ours.efficiency > 0.97


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("repeats", [1, 2])
def test_no_sample_beats_the_bound_and_the_exact_search_finds_the_best(criterion, repeats):
    arrays, shares, G = models(8, seed=repeats)[::2], [1, 3], np.array([[0, 1.0, 0], [0, 1, -1]])
    counts = (np.bincount(rows, minlength=8) for rows in itertools.combinations_with_replacement(range(8), 4))
    best = min(value(arrays, shares, u / 4, CRITERIA[criterion], G, 0.1 / 4) for u in counts if u.max() <= repeats)
    options = {"target": G, "prior": 0.1, "repeats": repeats}
    found = bm.select(bm.Pool.scenarios(arrays, shares), 4, criterion, exact=True, **options)
    assert found.value == pytest.approx(best, rel=1e-6)
    assert found.relaxation.bound <= best
    assert found.efficiency > 1 - 2e-6


def dose_response(a, b, x):
    chance = 1 / (1 + np.exp(-b * (x - a)))
    return np.sqrt(chance * (1 - chance))[:, None] * np.column_stack([np.full(len(x), -b), x - a])


def gathered(x, weights, points):
    return [weights[np.abs(x - point) < 0.05].sum() for point in points]


def test_the_published_design_for_four_guesses():
    x = np.linspace(-5, 5, 2001)
    found = bm.relax(bm.Pool.scenarios([dose_response(a, b, x) for a in (0.5, 1.5) for b in (4, 5)]), 1)
    assert -2 * np.log(found.value) == pytest.approx(-3.6906, abs=1e-4)
    assert gathered(x, found.weights, [0.26, 1, 1.739]) == pytest.approx([0.275, 0.449, 0.275], abs=2e-3)


def test_the_published_design_for_a_uniform_prior():
    x, (nodes, weights) = np.linspace(-3, 3, 301), np.polynomial.legendre.leggauss(10)
    pools = [dose_response(3 * a, 1.05 + 0.95 * b, x) for a in nodes for b in nodes]
    found = bm.relax(bm.Pool.scenarios(pools, np.outer(weights, weights).ravel()), 1)
    assert -2 * np.log(found.value) == pytest.approx(-3.9306, abs=1e-3)
    assert gathered(x, found.weights, [-3, -1.208, 0]) == pytest.approx([0.247, 0.183, 0.140], abs=5e-3)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_in_cvxpy_phi_weighs_the_blocks_of_information(criterion):
    arrays, w = models(30), cp.Variable(30)
    pool = bm.Pool.scenarios(arrays, [5, 1, 2])
    problem = cp.Problem(cp.Minimize(bm.phi(bm.information(pool, w), criterion)), bm.capped_simplex(w, 6))
    wanted = bm.relax(pool, 6, criterion).value
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(wanted, rel=1e-4)
    assert problem.solve(method="hybrid") == pytest.approx(wanted, rel=1e-5)
    assert problem.objective.value == pytest.approx(wanted, rel=1e-5)


def test_labelled_rows_own_targets_nesting_and_dask_all_count():
    X = models(30_000)[0]
    guesses, targets = [[0, 1, 0], [1, -1, 0.5]], [np.eye(3)[1:], np.eye(3)[:1]]
    pools = [bm.models.poisson(guess, X) for guess in guesses]
    found = bm.select(bm.Pool.scenarios(pools, [1, 3]), 20, "A", target=targets, labelled=[3, 4])
    w = np.bincount([3, 4, *found.indices], minlength=len(X)) / 20
    parts = [value([pool.take(np.arange(len(X)))], None, w, 1, G) for pool, G in zip(pools, targets, strict=True)]
    assert found.value == pytest.approx(np.average(parts, weights=[1, 3]))

    wanted = bm.relax(bm.Pool.scenarios(pools, [1, 3]), 20).value
    lazy = da.from_array(X, chunks=(7000, 3))
    for other in (
        bm.Pool.scenarios([bm.Pool.scenarios(pools), pools[1], X], [1, 1, 0]),
        bm.Pool.scenarios([bm.models.poisson(guess, lazy) for guess in guesses], [1, 3]),
        bm.Pool.scenarios([bm.models.poisson(guesses[0], lazy), pools[1]], [1, 3]),
    ):
        assert bm.relax(other, 20).value == pytest.approx(wanted, rel=3e-6)


def test_the_pool_is_not_copied_for_each_scenario():
    X = np.random.default_rng(0).standard_normal((400_000, 4))
    pool = bm.Pool.scenarios([bm.models.logistic(np.full(4, s / 40), X) for s in range(30)])
    tracemalloc.start()
    bm.relax(pool, 100, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * X.nbytes


def test_bad_scenarios_are_named():
    X = models(20)[0]
    for call, message in [
        (lambda: bm.Pool.scenarios([]), "must be a list"),
        (lambda: bm.Pool.scenarios(X), "must be a list"),
        (lambda: bm.Pool.scenarios([X, X[:9]]), "Scenario 1 has 9 rows"),
        (lambda: bm.Pool.scenarios([X, X], [1, -1]), "none negative"),
        (lambda: bm.select(bm.Pool.scenarios([X, X[:, [0, 1, 1]]]), 5), "In scenario 1: Columns 1 and 2"),
        (lambda: bm.select(bm.Pool.scenarios([X[:, :1], X]), 2), "cannot identify 3 parameters"),
        (lambda: bm.models.logistic(np.zeros(6), bm.Pool.scenarios([X, X])), "not scenarios"),
        (lambda: bm.ellipsoid(bm.Pool.scenarios([X, X])), "not scenarios"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
