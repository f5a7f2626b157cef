"""The assisted estimate: augmented weighting, which is also called prediction-powered inference.

With s the score, ŝ its prediction from what is known without a label, and ω the sampling weights, it solves

    Σ over all rows of ŝ(θ)  +  Σ over labelled rows of ω (s(θ) − ŝ(θ))  =  0.

The second sum is unbiased for the error of the first, so however poor ŝ is, this estimates the fit to the whole table.
In a large table the first sum is taken over a sample, and its error is counted.
"""

import contextlib
from dataclasses import replace

import numpy as np

from cvxbmal.core.arrays import Floats
from cvxbmal.core.linalg.information import information
from cvxbmal.core.monitor import Monitor
from cvxbmal.models.likelihood import Maximum
from cvxbmal.study.estimation.influence import influence_of
from cvxbmal.study.estimation.variance import Imputed, Influence
from cvxbmal.study.fitting.likelihood import NoEstimateError, estimate
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.prediction.importance import TableInformation
from cvxbmal.study.prediction.imputation import Imputation, Nodes, imputation_of
from cvxbmal.study.sample.design import Design
from cvxbmal.study.sample.sample import Sample

# The first sum has at least so many rows for each label, and so many in all, within this many numbers.
_ROWS_PER_LABEL, _LEAST_ROWS, _MOST_ENTRIES = 150, 200_000, 2e7
_ROWS_FOR_A_PLAN = 20_000
_MOST_STEPS, _MOST_HALVINGS = 40, 10
# If the labels put the equations' slope below this share of what was expected, the expected one is used.
_LEAST_SLOPE = 0.1


def augmented(imputation: Imputation, found: Maximum, size: int | None = None) -> tuple[Model, Influence] | None:
    """Move the weighted estimate `found` to the assisted one. Return None if the equations have no root near it."""
    sample, family, used = imputation.sample, found.family, found.weights > 0
    matrix, p, n = sample.matrix, len(found.theta), len(used)
    own, X, y = sample.labelled.rows[used], matrix.whitened(sample.labelled.X), sample.coded[0]
    size = int(min(size or max(_LEAST_ROWS, _ROWS_PER_LABEL * n), _MOST_ENTRIES / imputation.width))
    rest, stand_for = imputation.some_rows(size, own)

    def whitened(nodes: Nodes) -> Nodes:
        return replace(nodes, X=matrix.whitened(nodes.flat).reshape(nodes.X.shape))

    # Everything is scaled as `found` is, with weights that average 1.
    unit, ridge = n / matrix.n_usable, np.zeros((p, p)) if found.penalty is None else found.penalty
    ours, theirs = ([(span, whitened(nodes)) for span, nodes in imputation.blocks(rows)] for rows in (own, rest))
    labelled = [(unit - found.weights[used][span], nodes) for span, nodes in ours]
    terms = labelled + [(unit * stand_for[span], nodes) for span, nodes in theirs]

    def imputed(theta: Floats, nodes: Nodes) -> Floats:
        return nodes.mean(nodes.scores(family, theta))

    def expected(theta: Floats, parts: list[tuple[Floats, Nodes]]) -> Floats:
        found = [
            information(family.factors(theta, each.flat), (w[:, None] * each.chances).ravel()) for w, each in parts
        ]
        return np.sum(found, axis=0)

    def slope(theta: Floats) -> Floats:
        """The table's expected information, and the labelled rows' estimate of how the observed differs from it."""
        table = (
            expected(theta, [(np.full(len(w), unit), each) for w, each in labelled] + terms[len(labelled) :]) + ridge
        )
        excess = family.derivatives(theta, X, y, found.weights)[1]
        excess = excess - expected(theta, [(found.weights[used][span], nodes) for span, nodes in ours])
        is_steep = np.isfinite(table + excess).all() and np.linalg.eigvalsh((1 - _LEAST_SLOPE) * table + excess)[0] > 0
        return table + excess if is_steep else table

    theta, bread = found.theta, slope(found.theta)
    with np.errstate(all="ignore"):
        for steps in range(_MOST_STEPS):
            gradient = found.weights @ family.derivatives(theta, X, y, found.weights)[0] - ridge @ theta
            gradient += sum(weights @ imputed(theta, nodes) for weights, nodes in terms)
            if not np.isfinite(gradient + bread).all() or np.linalg.cond(bread) > 1e12:
                return None
            step = np.linalg.solve(bread, gradient)
            length = float(np.sqrt(abs(step @ gradient) / n / found.dispersion)) if found.dispersion > 0 else 0.0
            tried = (theta + step / max(1.0, 2 * length) / 2**j for j in range(_MOST_HALVINGS))
            allowed = (each for each in tried if np.isfinite(family.log_likelihood(each, X, y)).all())
            if (moved := next(allowed, None)) is None:  # thresholds would cross
                return None
            theta = moved
            if length < 1e-6:
                break
            bread = slope(theta) if length > 0.01 or steps % 3 == 2 else bread
        else:
            return None

    P = family.parameter_map(matrix.whitener)
    spread = P @ np.linalg.inv(bread)
    predicted, values = (
        np.vstack([np.zeros((0, p)), *(imputed(theta, nodes) @ (unit * spread.T) for _, nodes in part)])
        for part in (ours, theirs)
    )
    outcomes = np.vstack([nodes.mean(nodes.outcomes) for _, nodes in ours])
    influence = influence_of(found, X, y, theta, spread, matrix.n_usable, outcomes)
    influence = replace(
        influence,
        errors=influence.whole - predicted * influence.inflation,
        imputed=Imputed(predicted, rest, values, stand_for),
    )
    if imputation.costly is not None:
        others = whitened(imputation.surprises(own))
        possible = others.scores(family, theta) @ (unit * spread.T) - predicted[:, None]
        parts = [(possible, others.chances, imputation.costly.disagrees[used])]
        parts += [(influence.possible, influence.likelihoods, influence.disagrees)] * (not sample.knows_responses)
        possible, likelihoods, disagrees = zip(*parts, strict=True)
        influence = replace(
            influence,
            possible=np.hstack(possible),
            likelihoods=np.hstack(likelihoods),
            disagrees=np.any(disagrees, axis=0),
        )
    return replace(imputation.model, theta=P @ theta), influence


def working_table(
    sample: Sample, design: Design | None, model: Model, monitor: Monitor, standardize: bool = True
) -> TableInformation:
    """Return the table at the model to choose rows at. With costly predictors, all that is known improves that."""
    if sample.costly is None or design is None or isinstance(imputation := imputation_of(sample, design, model), str):
        return TableInformation(sample.matrix, model, monitor, standardize)
    with contextlib.suppress(NoEstimateError):
        if not (imputation.useless or sample.matrix.ridge):
            solved = augmented(imputation, estimate(sample, design.weights)[1], _ROWS_FOR_A_PLAN)
            model = model if solved is None else solved[0]
    return TableInformation(sample.matrix, model, monitor, standardize, imputation)
