"""What clusters do to a forecast. Rows are still chosen singly."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cvxbmal.study.estimation.clusters import Clustering, crowding
from cvxbmal.study.estimation.inference import Inference, inference_so_far
from cvxbmal.study.estimation.intervals import reaches
from cvxbmal.study.prediction.importance import squared_influence
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.selection.batch import Batch
from cvxbmal.study.selection.plan import Plan


def clustering_in(found: Inference | None, plan: Plan) -> Clustering | None:
    """Return what a fit says of the clusters, if it is of the plan's coefficients."""
    return None if found is None or found.estimate.model.names != plan.model.names else found.estimate.clustering


def about_clusters(sample: Sample) -> list[str]:
    """Say so if there are clusters, and no labels yet that show how alike their rows are."""
    if sample.clusters is None or sample.is_about_table or np.bincount(sample.clusters).max() < 2:
        return []
    counts = np.bincount(sample.clusters[sample.labelled.rows])
    if np.count_nonzero(counts > 1) > 1:
        return []
    return [
        "No labels show yet how alike the rows of a cluster are, so the forecasts take them to be independent. `fit` "
        "will allow for the clusters: expect wider intervals."
    ]


def with_clusters(batch: Batch, sample: Sample, plan: Plan | None) -> Batch:
    """Return a pilot or an optimal batch, with its forecasts raised by Kish's design effect."""
    if sample.clusters is None or plan is None:
        return batch
    batch = replace(batch, notes=(*batch.notes, *about_clusters(sample)))
    inverse, rows = plan.table.inverse(), np.append(sample.labelled.rows, batch.indices)
    found = clustering_in(inference_so_far(sample, plan.table.monitor), plan)
    if found is None or not np.isfinite(inverse).all():
        return batch
    sizes = np.sqrt(squared_influence(plan.model, sample.matrix.take(rows), inverse)).T
    errors = batch.standard_errors * np.sqrt(1 + found.correlation * (crowding(sizes, sample.clusters[rows]) - 1))
    margins = reaches(errors.to_numpy(), errors.to_numpy() ** 2, found.final_freedom, None)[0]
    return replace(batch, standard_errors=errors, margins=pd.Series(margins, errors.index))
