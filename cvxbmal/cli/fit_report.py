"""`fit --report`: the estimates, how their rows were drawn, and every warning, on one page."""

from html import escape
from pathlib import Path

from cvxbmal.cli import charts, results
from cvxbmal.cli.options import Work
from cvxbmal.cli.pages import document, facts, html_table
from cvxbmal.core.errors import counted, listing
from cvxbmal.study.estimation.fit import titled
from cvxbmal.study.estimation.inference import Inference

_MOST_DRAWN = 60


def page(work: Work, inference: Inference) -> str:
    sample, fit, settings = work.sample, inference.fit, work.sample.settings
    lines = [
        ("Table", f"{Path(work.table.name).name}, with {counted(len(work.table), 'row')}"),
        ("Model", f"{settings.family}: {settings.formula or 'an intercept and every column'}"),
        ("Fit", results.headline(sample, inference)),
    ]
    warnings = [f'<p class="warning"><b>Warning.</b> {escape(note)}</p>' for note in inference.warnings]
    notes = [f"<p><b>Note.</b> {escape(note)}</p>" for note in work.notes]
    title = f"Estimates from {counted(fit.n, 'labelled row')} of {Path(work.table.name).name}"
    drawn = f"<h2>How the rows were drawn</h2>{html_table(results.rounds(sample))}"
    return document(
        title, [facts(lines), *warnings, _estimates(work, inference), drawn, _assistance(work, inference), *notes]
    )


def _estimates(work: Work, inference: Inference) -> str:
    sample, frame = work.sample, inference.fit.to_frame()
    ratios, is_mean = results.ratios(sample, inference), sample.response.name == "mean"
    if ratios is not None:
        shown, axis = ratios, ratios.columns[0]
    else:
        slopes = frame.drop(index="Intercept", errors="ignore") if len(frame) > 1 else frame
        shown, axis = slopes[["estimate", "lower", "upper"]], "mean" if is_mean else "coefficient"
    image = charts.intervals(shown.head(_MOST_DRAWN), axis, None if is_mean else float(ratios is not None))
    some = f" The picture has the first {_MOST_DRAWN} terms." * (len(shown) > _MOST_DRAWN)
    units = "" if is_mean else " Each is for one unit of its term, so their sizes need not be comparable."
    tables = [titled(inference.fit), *([] if ratios is None else [ratios])]
    return (
        f"<h2>Estimates</h2><p>The dots are the estimates, and the lines their 95% intervals.{units}{some} "
        f'{results.scope(sample)}</p><img alt="Each estimate with its 95% interval" src="{image}">'
        + "".join(html_table(each.map("{:.4g}".format).rename_axis("term").reset_index()) for each in tables)
    )


def _assistance(work: Work, inference: Inference) -> str:
    if (assistant := work.sample.assistant) is None:
        return (
            f"<h2>What the unlabelled rows bought</h2><p>{escape(gain)}</p>"
            if (gain := inference.estimate.gain)
            else ""
        )
    unused = f"Nothing: {listing([repr(name) for name in assistant.names])} went unused, for the reason given above."
    return f"<h2>What assistance bought</h2><p>{escape(inference.estimate.gain or unused)}</p>"
