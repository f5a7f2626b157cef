"""The report's pictures, as SVG images. A table's text is drawn as it stands, never as mathematics."""

import base64
import io
import math
import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cvxbmal.plots import CHOSEN, POOL
from cvxbmal.tables.dtypes import is_numeric

# A notebook leaves the name of its backend in the environment, and matplotlib fails on one that is not installed.
_backend = os.environ.pop("MPLBACKEND", None)
try:
    import matplotlib as mpl
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter
finally:
    os.environ.update({} if _backend is None else {"MPLBACKEND": _backend})

_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.hashsalt": "cvxbmal",
}


def spread(pool: pd.Series, chosen: pd.Series) -> str:
    """The distribution of one column in the table and in the batch."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((3.0, 2.0), layout="constrained")
        ax = figure.subplots()
        if is_numeric(pool) and pool.nunique() > 8 and np.isfinite(pd.concat([pool, chosen]).astype(float)).all():
            edges = _edges(np.concatenate([pool, chosen]).astype(float))
            ax.hist(pool.astype(float), edges, density=True, color=POOL, alpha=0.55)
            ax.hist(chosen.astype(float), edges, density=True, color=CHOSEN, histtype="step", linewidth=1.6)
            ax.xaxis.set_major_locator(MaxNLocator(4))
            ax.yaxis.set_visible(False)
            ax.spines["left"].set_visible(False)
        else:
            shares = pd.concat([each.astype(object).value_counts(normalize=True) for each in (pool, chosen)], axis=1)
            shares = shares.fillna(0.0).head(8)
            shares = shares.sort_index() if is_numeric(pool) else shares
            places = np.arange(len(shares))
            ax.barh(places - 0.2, shares.iloc[:, 0], 0.4, color=POOL, alpha=0.55)
            ax.barh(places + 0.2, shares.iloc[:, 1], 0.4, color=CHOSEN)
            ax.set_yticks(places, [_short(str(level).removesuffix(".0")) for level in shares.index])
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:.0%}"))
            ax.invert_yaxis()
        return _image(figure)


def growth(sizes: Sequence[int], curves: Mapping[str, Sequence[float]], n: int) -> str:
    """Standard errors against the size of the batch."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((6.4, 3.2), layout="constrained")
        ax = figure.subplots()
        for (name, values), colour in zip(curves.items(), (CHOSEN, POOL), strict=False):
            ax.plot(sizes, values, "o-", color=colour, label=name)
        ax.axvline(n, color="black", linestyle=":", linewidth=1)
        ax.set(xscale="log", xlabel="rows in the batch", ylabel="typical standard error, relative")
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.xaxis.set_minor_locator(NullLocator())
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False)
        return _image(figure)


def intervals(ends: pd.DataFrame, axis: str, null: float | None) -> str:
    """Estimates with their intervals, from three columns. A `null` of 1 marks ratios, which get a logarithmic axis."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((6.4, 0.9 + 0.32 * len(ends)), layout="constrained")
        ax, places = figure.subplots(), np.arange(len(ends))
        estimate, lower, upper = np.clip(ends.to_numpy().T, 1e-30, 1e30) if null == 1 else ends.to_numpy().T
        ax.hlines(places, lower, upper, color=CHOSEN, linewidth=1.8)
        ax.plot(estimate, places, "o", color=CHOSEN, markersize=5)
        if null is not None:
            ax.axvline(null, color="black", linestyle=":", linewidth=1)
        if null == 1:
            ax.set_xscale("log")
            span = np.log10(max(upper.max(), 1) / min(lower.min(), 1))
            ax.xaxis.set_major_locator(
                MaxNLocator(6) if span < 0.8 else LogLocator(subs=(1, 2, 5) if span < 3 else (1,))
            )
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            ax.xaxis.set_minor_locator(NullLocator())
        ax.set_yticks(places, [_short(name, 40) for name in ends.index])
        ax.set(xlabel=axis, ylim=(len(ends) - 0.4, -0.6))
        return _image(figure)


def margin_costs(points: Sequence[tuple[float, float]], asked: float, across: str, up: str) -> str:
    """The cost of the cheapest batch against its margin, with the one that was asked for marked."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((6.4, 3.2), layout="constrained")
        ax = figure.subplots()
        ax.plot(*zip(*points, strict=True), "o-", color=POOL)
        ax.plot(asked, dict(points).get(asked, np.nan), "o", color=CHOSEN, markersize=9, label="this batch")
        ax.set(xlabel=across, ylabel=up)
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False)
        return _image(figure)


def design_space(variances: np.ndarray) -> str:
    """The fraction-of-design-space plot: the variance of prediction that each share of the region stays within."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((6.4, 3.2), layout="constrained")
        ax, shares, median = figure.subplots(), np.linspace(0, 1, 501), np.median(variances)
        ax.plot(shares, np.quantile(variances, shares, method="inverted_cdf"), color=CHOSEN, linewidth=2, clip_on=False)
        ax.plot([0, 0.5, 0.5], [median, median, 0], color="black", linestyle=":", linewidth=1)
        ax.set(xlabel="fraction of design space", ylabel="relative variance of prediction")
        ax.set(xlim=(0, 1), ylim=(0, 1.08 * variances.max()))
        return _image(figure)


def correlations(table: pd.DataFrame, n_terms: int) -> str:
    """A map of absolute correlations, with a rule after the first `n_terms`. One that does not exist is grey."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        k, sizes, names = len(table), table.abs().to_numpy(), [_short(name, 28) for name in table.index]
        side = min(0.42 * k, 7.0) + 0.07 * max(map(len, names)) + 0.6
        figure = Figure((side + 1.2, side), layout="compressed")
        ax, edges = figure.subplots(), np.arange(k + 1) - 0.5
        colours = LinearSegmentedColormap.from_list("", ["white", CHOSEN]).with_extremes(bad=POOL)
        mesh = ax.pcolormesh(edges, edges, sizes, cmap=colours, vmin=0, vmax=1, edgecolors="#dde2e6", linewidth=0.5)
        for i, j in np.argwhere((sizes >= 0.005) & ~np.eye(k, dtype=bool)) if k <= 16 else ():
            shade = "white" if sizes[i, j] > 0.6 else "black"
            ax.text(j, i, f"{sizes[i, j]:.2f}".lstrip("0"), ha="center", va="center", size=8, color=shade)
        for rule in (ax.axhline, ax.axvline) if n_terms < k else ():
            rule(n_terms - 0.5, color="black", linewidth=1.2)
        ax.set_xticks(range(k), names, rotation=90)
        ax.set_yticks(range(k), names)
        ax.set(aspect="equal", ylim=(k - 0.5, -0.5))
        ax.tick_params(length=0, labelsize=9)
        ax.spines[:].set_visible(False)
        figure.colorbar(mesh, label="absolute correlation")
        return _image(figure)


def _edges(values: np.ndarray) -> list[float]:
    """About 24 bins. For whole numbers each holds equally many of them, or the bars would be ragged."""
    low, high = values.min(), values.max()
    if np.any(values % 1) or max(-low, high) > 1e15:
        return np.unique(np.linspace(low, high, 25)).tolist()
    width = math.ceil((high - low + 1) / 24)
    return (low - 0.5 + width * np.arange(math.ceil((high - low + 1) / width) + 1)).tolist()


def _short(text: str, most: int = 16) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def _image(figure: Figure) -> str:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()
