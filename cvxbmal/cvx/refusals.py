"""The error for a problem that the hybrid cannot take, in the terms of that problem."""

import re
from typing import Any

import cvxpy as cp

CONIC = "Use solver=cp.CLARABEL instead."


def refusal(what: Any, why: str, instead: str = CONIC, *, verbatim: bool = False) -> cp.SolverError:
    """`what` is an expression or a constraint. Unless `verbatim`, its data and CVXPY's own names are left out."""
    try:
        text = " ".join(str(what).split())
    except TypeError:  # CVXPY cannot print w[None]
        text = f"{type(what).__name__}(...)"
    if not verbatim:
        text = re.sub(r"\[\[.*?\]\]|\[[-+.\dej ]{24,}\]", "[...]", text)
        names = list(dict.fromkeys(re.findall(r"\bvar\d+\b", text)))
        text = re.sub(r"\bvar\d+\b", lambda name: "variable" + f" {names.index(name[0]) + 1}" * (len(names) > 1), text)
    quoted = text if len(text) <= 240 else f"{text[:150]} ... {text[-80:]}"
    return cp.SolverError(f"method='hybrid' cannot take `{quoted}`: {why}. {instead}")


def about_weights(why: str, instead: str) -> cp.SolverError:
    return cp.SolverError(f"method='hybrid' cannot take this problem: {why}. {instead}")


def described(variable: cp.Variable) -> str:
    if not re.fullmatch(r"var\d+", variable.name()):
        return variable.name()
    return f"one of shape {variable.shape}" if variable.shape else "a scalar"
