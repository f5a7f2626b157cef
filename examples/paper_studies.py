"""Reproduce the paper's wine and NHANES studies, and draw their figures into the current folder.

    python examples/paper_studies.py wine winequality-white.csv
    python examples/paper_studies.py nhanes nhanes-gout.csv

docs/development.md says where the data are published. With the paper's 1,000 replicates each takes up to
half an hour on two cores. `--quick` takes seconds, and shows only that it runs.
"""

import argparse
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cvxbmal as bm


def standardised(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    return table.assign(**{name: (table[name] - table[name].mean()) / table[name].std() for name in columns})


def with_interactions(wine: pd.DataFrame, columns: list[str], count: int) -> str:
    """The paper does not name its 17 interactions. These come from forward selection, by Wald statistic."""
    terms = [f"`{name}`" for name in columns]
    waiting = [":".join(pair) for pair in itertools.combinations(terms, 2)]

    def strength(term: str) -> float:
        fit = bm.Study(wine, "quality ~ " + " + ".join([*terms, term]), "ordinal").fit()
        return abs(fit.coefficients / fit.standard_errors).iloc[len(terms)]

    for _ in range(count):
        terms.append(max(waiting, key=strength))
        waiting.remove(terms[-1])
    return "quality ~ " + " + ".join(terms)


def draw(found: bm.Evaluation, title: str, path: str, pilot: float | None) -> None:
    """Total MSE against the pilot's share, and the ratios of single terms, at one share or at all."""
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained", sharex="col")
    for (total, mse, variance), method in zip(axes, ("optimal", "robust"), strict=True):
        for n, line in found.summary.query("method == @method").groupby("n"):
            total.errorbar(line["pilot"], line["mse_ratio"], line["mse_ratio_error"], marker="o", label=f"n = {n}")
        total.axhline(1, color="black", linestyle=":")
        total.set(xlabel="pilot's share", ylabel="total MSE over random's", title=f"{method}: all terms")
        total.legend(frameon=False)
        terms = found.terms.query("method == @method" + ("" if pilot is None else " and pilot == @pilot"))
        for ax, name in ((mse, "MSE"), (variance, "variance")):
            ratios = terms[f"{name.lower()}_ratio"]
            ax.hist(ratios, np.geomspace(0.1, 30, 50), color="#8a97a3")
            ax.axvline(1, color="black", linestyle=":")
            ax.set(xscale="log", xlabel=f"{name} of a term over random's", ylabel="terms")
            ax.set_title(f"{method}: {np.mean(ratios > 1):.0%} above 1")
            ax.set_xticks([0.1, 0.3, 1, 3, 10, 30], ["0.1", "0.3", "1", "3", "10", "30"])
    figure.suptitle(title)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["wine", "nhanes"])
    parser.add_argument("path")
    parser.add_argument("--simulate", action="store_true", help="draw the responses from the fitted model")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()

    table, quick = bm.read_table(arguments.path), arguments.quick
    if arguments.study == "wine":
        columns = [name for name in table if name != "quality"]
        table = standardised(table, columns)
        formula = with_interactions(table, columns, 0 if quick else 17)
        model = {"family": "ordinal", "criterion": "A", "n": [500], "pilot": np.arange(2, 10) / 10}
    else:
        columns = [name for name in table if name not in ("seqn", "cycle", "gout")]
        table, formula = standardised(table, columns), "gout ~ " + " + ".join(columns)
        model = {"family": "logistic", "criterion": "D", "n": range(1500, 4501, 750), "pilot": np.arange(3, 10) / 10}
    if quick:
        model |= {"n": model["n"][:1], "pilot": [0.4, 0.8], "workers": 1}

    found = bm.evaluate(
        table, formula, replicates=4 if quick else 1000, simulate=arguments.simulate, progress=True, **model
    )
    responses = "simulated" if arguments.simulate else "real"
    title, path = (
        f"{arguments.study}, criterion {model['criterion']}, {responses} responses",
        f"{arguments.study}-{responses}.png",
    )
    draw(found, title, path, 0.4 if arguments.study == "wine" else None)
    print(f"{formula}\n\n{found}\n\nWrote {path}")
