"""`cvxbmal crosscheck`."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cvxbmal.cli.options import OPTION_NAMES, Options, opened, require_defaults
from cvxbmal.cli.terminal import say, say_json, say_notes
from cvxbmal.core.errors import InputError
from cvxbmal.progress import running
from cvxbmal.study.selection.choosing import require_rows
from cvxbmal.verify import harness, suite
from cvxbmal.verify.harness import CHECKS, Check, Crosscheck


def crosscheck(table: Path | None, n: int | None, seed: int, as_json: bool, **options: Any) -> int:
    """Check the solvers against each other and the paper's theorems, on TABLE or on a built-in suite."""
    if table is None:
        require_defaults(["n", *OPTION_NAMES], "describes a table: give TABLE too.")
        results = _suite(seed)
    elif n is None:
        raise InputError("A cross-check of a table needs the batch size: pass -n N.")
    else:
        with opened(table, Options(**options)) as work:
            if work.repeats == 1:
                require_rows(work.sample, n)
            plan = work.required_plan()
            problem = plan.problem(n, work.constraints(plan.unavailable), plan.is_wide)
            results = {table.name: harness.check_problem(problem, None, work.monitor)}
        say_notes(work.notes)
    passed = all(result.passed for result in results.values())
    if as_json:
        checks = [_facts(name, check) for name, result in results.items() for check in result.checks]
        say_json({"passed": passed, "checks": checks})
    else:
        say(_tally(results) if table is None else repr(results[table.name]))
    return 0 if passed else 1


def _suite(seed: int) -> dict[str, Crosscheck]:
    results, problems = {}, list(suite.problems(seed))
    with running(None, True) as monitor:
        for done, (name, arguments) in enumerate(problems):
            monitor.report(f"Checking {name}", done / len(problems))
            results[name] = harness.crosscheck(**arguments)
    return results


def _facts(problem: str, check: Check) -> dict[str, Any]:
    residual = None if check.residual is None or math.isinf(check.residual) else check.residual
    return {"problem": problem, **asdict(check), "residual": residual}


def _tally(results: dict[str, Crosscheck]) -> str:
    lines = [f"{'check':<49} passed failed skipped    worst  tolerance"]
    for name, column in zip(CHECKS, zip(*(result.checks for result in results.values()), strict=True), strict=True):
        counts = [sum(check.passed is verdict for check in column) for verdict in (True, False, None)]
        worst = max(check.residual or 0.0 for check in column)
        lines.append(f"{name:<49} {counts[0]:6} {counts[1]:6} {counts[2]:7} {worst:8.1e} {column[0].tolerance:10.0e}")
    checks = [(problem, check) for problem, result in results.items() for check in result.checks]
    reasons = dict.fromkeys(check.reason for _, check in checks if check.reason)
    failures = [f"{check}  ({problem})" for problem, check in checks if check.passed is False]
    verdict = f"{len(failures)} checks FAILED." if failures else "No check failed."
    lines += ["", "A check was skipped where:", *(f"  {reason}" for reason in reasons), "", *failures]
    return "\n".join([*lines, f"{len(results)} problems. {verdict}"])
