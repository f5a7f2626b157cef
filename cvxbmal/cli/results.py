"""A fit in plain words and tables, for the terminal and the report."""

import numpy as np
import pandas as pd

from cvxbmal.core.errors import counted
from cvxbmal.study.estimation.inference import Inference
from cvxbmal.study.sample.rounds import ELSEWHERE, Round
from cvxbmal.study.sample.sample import Sample

_RATIOS = {
    "logistic": "odds ratio",
    "ordinal": "odds ratio",
    "multinomial": "odds ratio",
    "poisson": "rate ratio",
    "gamma": "ratio of means",
    "cloglog": "hazard ratio",
}
_HOW = {
    "pilot": "At random",
    "robust": "At random, with optimised chances",
    ELSEWHERE: "At random, elsewhere",
    "optimal": "Chosen as optimal for the model",
}


def headline(sample: Sample, inference: Inference) -> str:
    fit, estimate = inference.fit, inference.estimate
    how = "weighted by how they were drawn, with sandwich errors" if fit.weighted else "by maximum likelihood"
    how += ", with sandwich errors" * (estimate.influence is not None and not fit.weighted)
    how += ", with a ridge" * bool(sample.matrix.ridge)
    how = "weighted and assisted, with sandwich errors" if estimate.gain else how
    how += f" for {counted(estimate.clustering.count, 'cluster')}" if estimate.clustering else ""
    return f"Fitted the {sample.response.name} model to {counted(fit.n, 'labelled row')}, {how}."


def scope(sample: Sample) -> str:
    if sample.is_about_table:
        return "The intervals are for the value that this table would give if every row were labelled."
    return "The intervals are for the population behind the table."


def ratios(sample: Sample, inference: Inference) -> pd.DataFrame | None:
    """Return exp of each slope and its interval, if the link gives that a meaning."""
    response, fit = sample.response, inference.fit
    if response.name not in _RATIOS or response.link not in (None, "logit"):
        return None
    slopes = [name for name, column in inference.estimate.model.parameters if column or not sample.matrix.has_intercept]
    with np.errstate(over="ignore"):
        found = np.exp(fit.to_frame().loc[slopes, ["estimate", "lower", "upper"]])
    return found.set_axis([_RATIOS[response.name], "95% lower", "95% upper"], axis=1) if slopes else None


def rounds(sample: Sample) -> pd.DataFrame:
    """Return how each round's rows came to be labelled, as text."""

    def chances(each: Round) -> str:
        least, most = (
            f"1 in {1 / p:,.3g}" if p > 1e-2 else f"1 in {1 / p:,.0f}" for p in np.sort(each.probabilities)[[0, -1]]
        )
        return "" if not each.is_random else least if least == most else f"{least} to {most}"

    return pd.DataFrame(
        {
            "Round": [each.draw.number or "" for each in sample.rounds],
            "How": [_HOW.get(each.draw.kind, "Given, and not known to be random") for each in sample.rounds],
            "Labelled": [f"{len(each.rows):,} of {max(each.draw.size, len(each.rows)):,}" for each in sample.rounds],
            "A row's chance": [chances(each) for each in sample.rounds],
        }
    )
