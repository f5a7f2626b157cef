"""The last touches to a batch of any size: it gives back the rows that are no help, and buys any that are and fit.

The exchange sees only the rows near the threshold, and stops within a tolerance. This looks at the whole pool.
"""

import numpy as np
import scipy

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.linalg.information import flat, sensitivity, times
from cvxbmal.core.monitor import Monitor
from cvxbmal.core.objective import Objective
from cvxbmal.core.pools.scans import Rows, best_rows, scorer
from cvxbmal.core.problem import Problem
from cvxbmal.solvers.integer.samples import ExactDesign, sample_of

# Correctness: a row with a lower sensitivity than this is no help. The ridge gives a singular sample sensitivities.
_NO_HELP, _RIDGE = 1e-14, 1e-10
# Speed: a scan finds this many rows, and one more for each in the batch.
_FOUND = 1000


def spent(objective: Objective, sample: ExactDesign, monitor: Monitor) -> ExactDesign:
    """Return the sample without its blanks, and with no room left for a row that would help."""
    problem = objective.problem
    sample = _without_idle_rows(objective, sample)
    while len(fitting := _fitting(problem, sample.indices, problem.available()[:-1])):
        score = scorer(problem.pool, _sensitivity_matrix(objective, sample))
        skip, count = np.delete(np.arange(len(problem.pool)), fitting), _FOUND + len(sample.indices)
        found = best_rows(problem.pool, score, count, skip, monitor, floor=_NO_HELP)
        wanted = found.rows[np.argsort(-found.scores, kind="stable")]
        if not len(bought := _bought(problem, sample.indices, wanted.indices)):
            break
        rows = Rows.join(Rows(sample.indices, sample.factors), wanted[wanted.places(bought)])
        sample = sample_of(objective, rows, np.ones(len(rows), dtype=np.intp))
    return sample


def _without_idle_rows(objective: Objective, sample: ExactDesign) -> ExactDesign:
    rows, problem = Rows(sample.indices, sample.factors), objective.problem
    helping = sensitivity(sample.factors, _sensitivity_matrix(objective, sample)) > _NO_HELP
    fewer = sample_of(objective, rows, helping.astype(np.intp))
    if fewer.log_value <= sample.log_value + sample.slack and not problem.limits.broken(fewer.indices).any():
        return fewer
    return sample_of(objective, rows, (sample.indices < len(problem.pool) - 1).astype(np.intp))


def _sensitivity_matrix(objective: Objective, sample: ExactDesign) -> Floats:
    """Return B at the sample. A row that helps under any p above 1 helps under A too, which has no kinks."""
    whitening = objective.whitening(flat(sample.factors))
    criterion = whitening.criterion.smoothed(1.0)
    M = whitening.prior + criterion.information(whitening.whiten(sample.factors), np.ones(len(sample.indices)))
    tangent = criterion.evaluate(M + _RIDGE * criterion.identity())
    assert tangent is not None
    return times(whitening.T, tangent.B)


def _bought(problem: Problem, held: Ints, wanted: Ints) -> Ints:
    """Return the uses that are added by going through the wanted rows in order, for as long as any fits."""
    batch = held
    while len(wanted := _fitting(problem, batch, wanted)):
        count = len(wanted)
        while count and problem.limits.broken(np.concatenate([batch, wanted[:count]])).any():
            count //= 2
        batch, wanted = np.concatenate([batch, wanted[:count]]), wanted if count else wanted[1:]
    return batch[len(held) :]


def _fitting(problem: Problem, batch: Ints, rows: Ints) -> Ints:
    """Return those of the rows of which one more use would keep to the caps and the limits."""
    assert problem.caps is not None
    limits, fits = problem.limits, np.bincount(batch, minlength=len(problem.pool))[rows] < problem.caps[rows]
    A = scipy.sparse.coo_array(limits.of_rows(rows))
    used = (limits.use(batch) / limits.scale)[A.col] + A.data
    fits[A.row[limits.outside(used, A.col)]] = False
    return rows[fits]
