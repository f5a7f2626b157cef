import json
from dataclasses import replace

import numpy as np
import pytest

import cvxbmal as bm
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.problem import Problem
from cvxbmal.verify import forms, harness
from cvxbmal.verify.evidence import Evidence
from tests.reference import logistic_pool

X = logistic_pool(12, 3)


def wrong_weights(e):
    e.given = e.u = 0.9 * e.u + 0.1 * np.roll(e.u, 1) + 0.6 * (np.roll(e.u, 2) - e.u)


def too_much_weight(e):
    e.given = 1.01 * e.u


def wrong_sensitivities(e):
    e.phi = 1.05 * e.phi


def wrong_multipliers(e):
    e.soft = replace(e.soft, multipliers=e.soft.multipliers[::-1])


def wrong_ellipsoid(e):
    e.hard = replace(e.hard, matrix=1.01 * e.hard.matrix)


def overstated_bound(e):
    e.hybrid = replace(e.hybrid, log_bound=e.hybrid.log_bound + 0.2)


def better_sample(e):
    e.enumerated -= 0.01


def false_multiplier(e):
    e.audited = replace(e.audited, multipliers=e.audited.multipliers + 0.1)
    e.u = 0.9 * e.u


def uneven_variances(e):
    d, g = e.uncapped
    e.uncapped = d, replace(g, u=(g.u + 1 / len(g.u)) / 2)


CORRUPTIONS = {
    "Kiefer and Wolfowitz: G and D agree with no caps": uneven_variances,
    "only binding constraints have multipliers": false_multiplier,
    "weights are feasible": too_much_weight,
    "strong duality of P1 and D1": wrong_ellipsoid,
    "Theorem 1: trichotomy of P2": wrong_multipliers,
    "Lemma 1: convexity": wrong_sensitivities,
    "sensitivity matches finite differences": wrong_sensitivities,
    "no enumerated sample beats the bound": overstated_bound,
    "the exact search finds the enumerated best": better_sample,
}


@pytest.mark.parametrize("form", forms.FORMS)
def test_each_form_passes_and_fails_with_a_corrupted_value_variable_or_dual(form):
    e, name = Evidence(Problem.of(X, 4), None, Monitor()), f"CVXPY form: {form}"
    assert harness.run_check(name, e).passed is True
    problem = e.forms[form].problem
    for leaf in problem.variables() + problem.constraints[0].dual_variables * (form != "whole weights"):
        sound = leaf.value
        leaf.save_value(0.9 * sound - 0.01)
        assert harness.run_check(name, e).passed is False
        leaf.save_value(sound)
    problem._value += 0.01
    assert harness.run_check(name, e).passed is False


@pytest.mark.parametrize("name", [name for name in harness.CHECKS if "allocations" in name])
def test_allocations_pass_and_each_fails_with_corrupted_weights_or_duals(name):
    e = Evidence(Problem.of(X, 4), None, Monitor())
    assert harness.run_check(name, e).passed is True
    (solved,) = e.allocations.values()
    for _, found in solved:
        for leaf in found.problem.variables() + found.problem.constraints[0].dual_variables:
            sound = leaf.value
            leaf.save_value(0.9 * sound)
            assert harness.run_check(name, e).passed is False
            leaf.save_value(sound)


@pytest.mark.parametrize("name", [name for name in harness.CHECKS if "CVXPY" not in name])
def test_each_check_passes_the_solution_and_fails_a_corrupted_one(name):
    limits = [bm.budget(np.square(X).sum(axis=1), 1.5)] if "constraints" in name else []
    sound, corrupted = (Evidence(Problem.of(X, 4).under(limits), None, Monitor()) for _ in range(2))
    CORRUPTIONS.get(name, wrong_weights)(corrupted)
    assert harness.run_check(name, sound).passed is True
    assert harness.run_check(name, corrupted).passed is False


def test_a_history_that_rises_fails_theorem_5():
    e = Evidence(Problem.of(logistic_pool(200, 3), 20), None, Monitor())
    solution, history = e.algorithm2
    e.algorithm2 = solution, (*history, replace(history[0], step="update"), history[-1])
    assert harness.run_check("Theorem 5: Algorithm 2 descends to the optimum", e).passed is False


@pytest.mark.parametrize("criterion", ["D", "A", "E", "G", 3])
def test_weights_from_elsewhere_are_audited(criterion):
    pool = logistic_pool(200, 4)
    for solver in ("hybrid", "clarabel"):
        assert bm.crosscheck(pool, 25, criterion, weights=bm.relax(pool, 25, criterion, solver=solver).weights).passed
    for weights in (np.full(200, 1 / 200), np.eye(200)[0], np.zeros(200), -np.ones(200)):
        failed = {
            check.name for check in bm.crosscheck(pool, 25, criterion, weights=weights).checks if check.passed is False
        }
        assert {"Theorem 4 (i): equivalence", "value agrees with Clarabel"} <= failed


def test_a_large_pool_skips_the_conic_checks_and_keeps_the_optimality_ones():
    report = bm.crosscheck(logistic_pool(600_000, 4), 500)
    checks = {check.name: check for check in report.checks}
    assert report.passed
    assert all(check.passed for name, check in checks.items() if name.startswith(("Theorem 3", "Theorem 4", "Lemma")))
    assert (checks["value agrees with SCS"].passed, checks["value agrees with SCS"].residual) == (None, None)
    assert "skipped  value agrees with SCS" in repr(report)
    assert "too large" in checks["value agrees with SCS"].reason


def test_the_suite_exercises_every_check(run):
    found = json.loads(run("crosscheck", "--json").out)
    assert found["passed"]
    assert {check["name"] for check in found["checks"] if check["passed"]} == set(harness.CHECKS)


def test_the_command_exits_1_on_a_failure(run, monkeypatch):
    np.savetxt("t.csv", X[:, 1:], delimiter=",", header="a,b", comments="")
    assert " 0 failed" in run("crosscheck", "t.csv", "-n", 4).out
    assert "-n N" in run("crosscheck", "t.csv", status=2).err
    assert "give TABLE" in run("crosscheck", "--criterion", "A", status=2).err
    monkeypatch.setitem(harness.CHECKS, "weights are feasible", (lambda _: 1.0, 0.5))
    assert "FAILED   weights are feasible" in run("crosscheck", "t.csv", "-n", 4, status=1).out
