"""Labels that are missing: lines that came back blank, and rows that lack a predictor.

A fit assumes that they are missing at random. What is known of those rows can refute that, but never confirm it.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from cvxbmal.core.arrays import Floats, Ints, is_member
from cvxbmal.core.errors import counted, listing
from cvxbmal.study.sample.design import Design
from cvxbmal.study.sample.rounds import ELSEWHERE, Round
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.batches.layout import GIVEN
from cvxbmal.tables.dates import as_seconds, holds_dates
from cvxbmal.tables.dtypes import as_floats, is_numeric

_LEVEL = 0.01
COMPARED_ROWS, _MOST_COLUMNS, _MOST_LEVELS = 5000, 200, 50
_POSITION = "their place in the table"


def about_blanks(sample: Sample, design: Design) -> Iterator[str]:
    """Say what is assumed of each random round's blank lines, whether the data refute it, and what is at stake."""
    stop, lost, label = 0, 0.0, "response" if sample.costly is None else "label"
    for each in sample.rounds if sample.n_unlabelled else ():
        earlier, own = sample.labelled.rows[:stop], slice(stop, stop := stop + len(each.rows))
        rows, probabilities = _blank_lines(sample, each)
        unlisted = each.draw.size - len(each.rows) - len(rows)
        if not each.is_random or len(each.rows) >= each.draw.size:
            continue
        answered = 1 / each.probabilities
        blank = np.sum(1 / probabilities) + unlisted * answered.mean()
        lost += design.weights[own].sum() / design.weights.sum() * blank / (blank + answered.sum())
        if len(rows) >= unlisted:
            unlike = _unlike(sample, each.rows, np.ones(len(answered)), rows)
        else:  # the lines were deleted, so the others are compared with the rows that they should stand for
            unlike = _unlike(sample, each.rows, answered, sample.matrix.random_rows(COMPARED_ROWS, earlier))
        lines = f"{each.draw.size - len(each.rows):,} of the {each.draw.size:,} rows of round {each.draw.number}"
        if unlike:
            yield (
                f"The blanks, {lines}, differ from the rest by {listing(unlike, most=4)}. The fit assumes that they "
                "do not, so it may be biased by more than its intervals show: label them."
            )
        else:
            yield (
                f"No {label} is known for {lines}. The fit assumes that they are blank at random. No test can tell "
                f"if they are blank because of what the {label} would have been: label them if you can."
            )
    y, levels = sample.coded
    if lost and sample.costly is None and len(levels) < 2 and np.isin(y, (0, 1)).all():
        least = (1 - lost) * np.average(y, weights=design.weights)
        yield f"If the blanks were all no, the share of yes would be {least:.1%}, and if all yes, {least + lost:.1%}."


def about_skipped(sample: Sample) -> Iterator[str]:
    """Warn if the rows that lack a predictor have responses in the table, and those differ from the rest."""
    table, missing, name = sample.table, sample.matrix.missing, sample.response.column
    if table is None or name not in table.columns or not len(missing) or sample.rounds[0].draw != GIVEN:
        return
    kept, skipped = (rows[:: 1 + len(rows) // COMPARED_ROWS] for rows in (sample.rounds[0].rows, missing))
    column = table.take(np.concatenate([kept, skipped]), [name])[name].dropna()
    if len(column) > len(kept) and p_value(column, np.ones(len(kept))) < _LEVEL / 10:
        yield (
            f"The responses in the {counted(len(missing), 'row')} that lack a predictor differ from the rest. The fit "
            "leaves those rows out, and is biased if the response has a part in which ones lack it: fill them in."
        )


def about_drawn_elsewhere(sample: Sample) -> Iterator[str]:
    """Warn if the first labels, weighted by the chances that were given, are unlike the table that they stand for."""
    first, settings = sample.rounds[0], sample.settings
    if first.draw.kind != ELSEWHERE or not sample.n_unlabelled or len(first.rows) < first.draw.size:
        return
    if sample.clusters is not None:  # the test takes rows to be independent
        return
    names = [*sample.matrix.predictors, *settings.assist, *[str(sample.response.column)] * sample.knows_responses]
    if unlike := _unlike(sample, first.rows, 1 / first.chances, sample.matrix.random_rows(COMPARED_ROWS), names):
        yield (
            f"Weighted by their probabilities, the labels differ from the table by {listing(unlike, most=4)}. If they "
            "were not drawn with those chances, the fit may be biased by more than its intervals show."
        )


def _blank_lines(sample: Sample, drawn: Round) -> tuple[Ints, Floats]:
    """Return the rows that were listed for this round and have no response in it, and their probabilities."""
    parts = [each for each in sample.blanks if each.draw == drawn.draw]
    rows, first = np.unique(np.concatenate([np.arange(0), *(each.rows for each in parts)]), return_index=True)
    blank = ~is_member(rows, np.sort(drawn.rows))
    return rows[blank], np.concatenate([np.zeros(0), *(each.probabilities for each in parts)])[first][blank]


def _unlike(sample: Sample, first: Ints, weights: Floats, second: Ints, only: list[str] | None = None) -> list[str]:
    """Return the ways in which the rows `second` differ from the weighted rows `first`, the clearest first."""
    rows = np.concatenate([first, second])
    columns = {_POSITION: pd.Series(rows)}
    if sample.table is not None:
        names = [name for name in sample.known_columns if only is None or name in only][:_MOST_COLUMNS]
        columns |= {repr(name): column for name, column in sample.table.take(rows, names).items()}
    found = {name: p_value(column, weights) for name, column in columns.items()}
    return sorted((name for name in found if found[name] * len(found) < _LEVEL), key=found.__getitem__)


def p_value(column: pd.Series, weights: Floats) -> float:
    """Test whether the first values, which have these weights, are distributed as the others.

    Numbers are compared by their ranks, in place and in spread, and each common value by Fisher's exact test.
    """
    n, others, shares = len(weights), len(column) - len(weights), weights / weights.sum()
    size, found = 1 / float(shares @ shares), [1.0]
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    if len(levels) <= _MOST_LEVELS:
        ours, theirs = np.bincount(codes[:n], shares, len(levels)), np.bincount(codes[n:], minlength=len(levels))
        counts = scipy.stats.hypergeom(round(size) + others, np.round(round(size) * ours) + theirs, others)
        found += [*(2 * np.minimum(counts.cdf(theirs), counts.sf(theirs - 1)))]
    if len(levels) > 2 and (is_numeric(column) or holds_dates(column)):
        values = as_floats(column) if is_numeric(column) else as_seconds(column)
        ranks = scipy.stats.rankdata(np.where(np.isnan(values), np.inf, values))
        for score in (ranks, np.abs(ranks - ranks.mean())):
            gap = (shares @ score[:n] - score[n:].mean()) / max(score.std(), 1e-6) / np.sqrt(1 / size + 1 / others)
            found.append(2 * scipy.special.ndtr(-abs(gap)))
    return float(min(found) * max(1, len(found) - 1))
