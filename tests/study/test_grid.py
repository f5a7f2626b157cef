"""Grids, against exact arithmetic on the whole product, counts of lattices, and designs on the continuous region."""

import itertools
import json
import math
import operator
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.spatial

import cvxbmal as bm

OVEN = {"heat": (20, 80), "time": (5, 30), "resin": ["B", "A"]}
TESTS = {"<=": operator.le, "<": operator.lt, ">=": operator.ge, ">": operator.gt, "!=": operator.ne}


def rows(frame):
    return list(frame.itertuples(index=False, name=None))


def shares(count, ends=(0, 1), total=1):
    factors = {f"x{j}": ends for j in range(count)}
    return factors, f"{' + '.join(factors)} == {total}"


def quadratic(points):
    padded = [np.ones(len(points)), *np.transpose(points)]
    return np.column_stack([a * b for a, b in itertools.combinations_with_replacement(padded, 2)])


def test_levels_are_the_decimals_that_were_meant_and_lists_keep_their_order_and_type():
    found = bm.grid({"k": [4, 1], "x": (0.1, 0.4), "resin": ["B", "A"], "z": (-1, 1)}, "z <= 5 * k", {"x": 4, "z": 3})
    assert rows(found) == list(itertools.product([4, 1], [0.1, 0.2, 0.3, 0.4], "BA", [-1, 0, 1]))
    assert found["k"].dtype.kind == "i"


@pytest.mark.parametrize("seed", range(10))
def test_a_condition_keeps_what_exact_arithmetic_does(seed):
    rng = np.random.default_rng(seed)
    units = [Fraction(10) ** int(power) for power in rng.integers(-9, 9, 3)]
    lows = [unit * int(start) for unit, start in zip(units, rng.choice([-3, 0, 1, 10_000], 3), strict=True)]
    levels = [[low + unit * j / 6 for j in range(7)] for low, unit in zip(lows, units, strict=True)]
    factors = {name: (float(each[0]), float(each[-1])) for name, each in zip("abc", levels, strict=True)}
    a, b, c = (Fraction(int(size), 10) / unit for size, unit in zip(rng.integers(1, 4, 3), units, strict=True))
    power, sign = 1 + seed % 2, list(TESTS)[seed % 5]
    total = (a * levels[0][3] - b * levels[1][3]) ** power + c * levels[2][3]
    text = f"({float(a)} * a - b * {float(b)})^{power} + {float(c)} * c - {float(total)} {sign} 0"
    text = text.replace("^1", "")
    kept = [x for x in itertools.product(*levels) if TESTS[sign]((a * x[0] - b * x[1]) ** power + c * x[2], total)]
    assert rows(bm.grid(factors, text, 7)) == [tuple(map(float, x)) for x in kept]


@pytest.mark.parametrize(
    ("where", "test"),
    [
        ("(resin == 'B') | (heat <= 50)", lambda h, t, r: r == "B" or h <= 50),
        ("resin in ['A'] and not heat > 50", lambda h, t, r: r == "A" and h <= 50),
        ("2 < heat / time <= 4", lambda h, t, r: 2 * t < h <= 4 * t),
        (["heat.between(32, 56)", "~time.isin([5, 10])"], lambda h, t, r: 32 <= h <= 56 and t > 10),
        ("(heat > 50) + (`time` > 10) <= 1", lambda h, t, r: h <= 50 or t <= 10),
        ("np.log(heat - 20) < 3", lambda h, t, r: h < 40),
    ],
)
def test_the_formulas_language(where, test):
    assert rows(bm.grid(OVEN, where, 6)) == [row for row in rows(bm.grid(OVEN, levels=6)) if test(*row)]


@pytest.mark.parametrize(
    ("count", "ends", "total", "levels", "steps"),
    [
        (3, (0, 1), 1, 11, 10),
        (4, (0, 1), 1, 8, 7),
        (3, (0.1, 0.8), 1, 8, 7),
        (3, (0, 100), 100, 4, 3),
        (3, (0, 1), 0.75, 11, 10),
        (3, (0, 1), 2, 11, 10),
        (25, (0, 1), 1, 4, 3),
    ],
)
def test_a_mixture_has_its_whole_lattice(count, ends, total, levels, steps):
    found = bm.grid(*shares(count, ends, total), levels)
    assert len(found) == len(found.drop_duplicates()) == math.comb(steps + count - 1, steps)
    assert found.sum(axis=1).to_numpy() == pytest.approx(total, rel=1e-14)
    assert len(np.unique(found)) == steps + 1


def test_equalities_with_coefficients_lists_and_other_factors():
    factors, mixture = shares(3)
    found = bm.grid(
        {"heat": (20, 80), **factors, "resin": ["A", "B"]}, mixture, {"heat": 3, **dict.fromkeys(factors, 5)}
    )
    assert rows(found) == [(h, *x, r) for h in (20, 50, 80) for x in rows(bm.grid(factors, mixture, 5)) for r in "AB"]
    found = bm.grid(factors, "x0 + 2 * x1 + x2 / 0.25 == 1", 5)
    assert sorted(rows(found * [1, 2, 4])) == rows(bm.grid(factors, mixture, 5))
    found = bm.grid({"a": (0, 1), "b": (0, 1), "c": [0.07, 0.3]}, ["a + b + c == 1", "a == 2 * b"])
    assert found.to_numpy() == pytest.approx(np.array([[1.4 / 3, 0.7 / 3, 0.3], [0.62, 0.31, 0.07]]))
    circle = bm.grid({"a": (-1, 1), "b": (-1, 1)}, "a^2 + b^2 == 1", 5)
    assert np.sort(np.degrees(np.arctan2(circle["a"], circle["b"])) % 360) == pytest.approx(range(0, 360, 30))


@pytest.mark.parametrize("seed", range(3))
def test_every_corner_of_a_region_is_a_candidate(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.uniform(-1, 1, (2, 3)).round(2), rng.uniform(0.05, 0.3, 2).round(3)
    low, high = rng.uniform(0, 0.2, 4).round(3), rng.uniform(0.3, 0.7, 4).round(2)
    b += A.sum(axis=1) / 4
    where = [f"{p} * a + {q} * b + {r} * c <= {most}" for (p, q, r), most in zip(A, b, strict=True)]
    found = bm.grid(dict(zip("abcd", zip(low, high, strict=True), strict=True)), [*where, "a + b + c + d == 1"])
    sides = np.vstack([np.eye(3), -np.ones(3)])
    planes = np.column_stack(
        [np.vstack([A, sides, -sides]), np.concatenate([-b, [0, 0, 0, 1] - high, low - [0, 0, 0, 1]])]
    )
    corners = scipy.spatial.HalfspaceIntersection(planes, np.full(3, 0.25)).intersections
    assert (found.to_numpy()[:, :3] @ planes[:, :3].T + planes[:, 3]).max() < 1e-12
    assert found.sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-13)
    assert scipy.spatial.KDTree(found.to_numpy()[:, :3]).query(corners)[0].max() < 1e-4


@pytest.mark.parametrize(
    "limits", [["0.93 - a - 0.71 * b"], ["0.011 - (a - 0.3)**2 - b**2"], ["0.06 - a - b", "a + b"]]
)
def test_moving_a_design_off_the_default_grid_gains_under_a_fifth_of_a_percent(limits):
    points = bm.grid({"a": (-1, 1), "b": (-1, 1)}, [f"{limit} >= 0" for limit in limits]).to_numpy()
    start = points[bm.select(quadratic(points), 7, repeats=7).indices].ravel()

    def value(x):
        return -np.linalg.slogdet(quadratic(x.reshape(-1, 2)).T @ quadratic(x.reshape(-1, 2)))[1] / 6

    def slack(x):
        return np.concatenate([eval(limit, {"a": x[::2], "b": x[1::2]}) for limit in limits])

    best = scipy.optimize.minimize(value, start, bounds=[(-1, 1)] * 14, constraints={"type": "ineq", "fun": slack})
    assert min(slack(points.ravel()).min(), 1e-6 * slack(best.x).min()) > -1e-12
    assert -1e-6 < value(start) - best.fun < 0.002
    assert np.array_equal(points, points.round(6))


def test_many_ranges_get_fewer_levels_and_a_note():
    with pytest.warns(bm.StudyWarning, match="only 5 levels"):
        assert len(bm.grid(shares(6)[0])) == 5**6
    factors, mixture = shares(12)
    with pytest.warns(bm.StudyWarning, match="levels"):
        found = bm.grid(factors, [mixture, "3 * x0 <= 0.06", "x1 >= 0.9"])
    assert [found["x0"].max(), found["x1"].min(), found["x2"].max()] == [0.02, 0.9, 0.1]
    assert np.linalg.matrix_rank(quadratic(found.to_numpy()[:, 1:])) == math.comb(13, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((shares(20)[0],), "3,486,784,401 rows.*levels=2"),
        ((*shares(12), 101), "too large.*about .* rows"),
        ((shares(2)[0], "x0 < x1", 10**12), "too large"),
        ((OVEN, "heat + time > 110"), "No setting meets 'heat \\+ time > 110'.*from -85 to 0"),
        ((OVEN, ["heat > 60", "heat * time < 300"], 5), "No setting meets .* and .*more levels"),
        ((OVEN, "heat + time"), "not true or false"),
        ((OVEN, "heat = 30"), "with == for equality"),
        ((OVEN, "hat < 30"), "Did you mean 'heat'"),
        ((OVEN, "resin != 'C'"), "not a level"),
        ((OVEN, "heat > 30 & time < 10"), "bracket each"),
        ((OVEN, "heat < heat.mean()"), "other rows"),
        ((OVEN, "heat.to_csv('made.csv') == 1"), "more than compute"),
        ((OVEN, "open('made.csv', 'w') and heat > 1"), "more than compute"),
        ((OVEN, None, 1), "levels"),
        ((OVEN, None, {"resin": 3}), "not a range"),
        (({"a": (2, 1)},), "lower end first"),
        (({"a": (0, math.inf)},), "finite"),
        (({"a": (1, 2, 3)},), "give a list"),
        (({"a": "AB"},), "list of values"),
        (({"a": [1, 1.0]},), "twice"),
        (({"a": [1, None]},), "missing"),
        (({},), "at least one"),
    ],
)
def test_refusals(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        bm.grid(*arguments)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_tidy_values_that_read_back(run):
    words = ("dose µg=0:0.3", 'kind=-,+,"a,b",=1+1', "n=1,2", "--levels", 4, "--where", "`dose µg` <= 0.1 * n")
    assert "apostrophe" in run("grid", *words, "-o", "g.csv").err
    lines = Path("g.csv").read_text("utf-8-sig").splitlines()
    assert lines[:3] + lines[-2:] == ["dose µg,kind,n", "0,-,1", "0,-,2", '0.2,"a,b",2', "0.2,'=1+1,2"]
    assert run("grid", *words).out.lstrip("\ufeff").splitlines() == lines
    run("grid", *words, "-o", "g.parquet")
    assert rows(pd.read_parquet("g.parquet")) == rows(bm.read_table("g.csv").replace("'=1+1", "=1+1"))
    assert "--force" in run("grid", *words, "-o", "g.csv", status=2).err
    assert "read as missing" in run("grid", "market=NA,EU").err
    for bad in (["a"], ["a=1:2:3"], ["a=20-80"], ["a=1,,2"], ["a=1,2", "a=3"], ["a=0:1", "--levels", "x"]):
        run("grid", *bad, status=2)


def test_the_published_designs_on_the_square(run):
    run("grid", "a=-1:1", "b=-1:1", "-o", "grid.csv")

    def design(formula, criterion):
        found = run("select", "grid.csv", "-n", 8, "--formula", formula, "--criterion", criterion, "--json")
        return quadratic(pd.read_csv("grid.csv").to_numpy()[np.array(json.loads(found.out)["rows"]) - 1])

    X = design("y ~ a * b + I(a**2) + I(b**2)", "D")
    assert 100 * np.linalg.det(X.T @ X) ** (1 / 6) / 8 == pytest.approx(45.6158, abs=0.004)  # Borkowski, 2003
    X = np.delete(design("y ~ a + b + I(a**2) + I(b**2)", "I"), 4, axis=1)
    powers = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [0, 2]])
    sums = powers[:, None] + powers
    assert np.trace(np.linalg.solve(X.T @ X, np.prod((sums % 2 == 0) / (sums + 1), axis=2))) < 0.425  # skpr: 0.46389
