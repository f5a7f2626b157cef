"""`cvxbmal demo`."""

import contextlib
import shlex
import tempfile

import click
import numpy as np
import pandas as pd

from cvxbmal.cli.commands import fit, select
from cvxbmal.cli.terminal import say

_TRUTH = {"Intercept": -7.0, "age": 0.04, "bmi": 0.12, "smoker[T.yes]": 0.7}


def demo() -> None:
    """Run a two-round study on a generated table. It leaves no files behind."""
    rng, size = np.random.default_rng(0), 100_000
    table = pd.DataFrame(
        {
            "age": rng.normal(55, 13, size).clip(18, 95).round(),
            "bmi": rng.lognormal(3.3, 0.17, size).round(1),
            "smoker": rng.choice(["no", "yes"], size, p=[0.8, 0.2]),
        }
    )
    risk = np.column_stack([np.ones(size), table["age"], table["bmi"], table["smoker"] == "yes"]) @ [*_TRUTH.values()]
    charts = np.where(rng.logistic(size=size) < risk, "yes", "no")
    table["billed"] = np.where(rng.random(size) < np.where(charts == "yes", 0.85, 0.03), "yes", "no")
    say(
        f"A generated table has {size:,} patients. Only their charts say who has gout, and there is time to read 500.\n"
        "A billing code hints at it, but is often wrong.\n"
    )
    say(table.head(3).to_string(index=False))

    def run(command: click.Command, *more: str) -> None:
        arguments = ["patients.csv", *more]
        say(f"\n$ cvxbmal {command.name} {shlex.join(arguments)}")
        command.main(arguments, standalone_mode=False)

    def review(path: str) -> None:
        batch = pd.read_csv(path)
        batch.assign(gout=charts[batch["row"] - 1]).to_csv(path, index=False)
        say(f"\n(The demo reads those {len(batch)} charts, and fills in yes or no.)")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        table.to_csv("patients.csv", index=False)
        model = "--formula", "gout ~ age + bmi + smoker", "--family", "logistic"
        run(select, *model, "-n", "150", "-o", "round1.csv")
        review("round1.csv")
        run(select, "-n", "350", "--labels", "round1.csv", "-o", "round2.csv")
        review("round2.csv")
        run(fit, "--labels", "round1.csv", "--labels", "round2.csv")
        say(
            "\nThat batch is the best if the model holds. Or else trust no model, let the billing code help, and ask"
            "\nhow many charts it takes to know the effect of smoking to within 0.4:"
        )
        helped = *model, "--assist", "billed"
        run(
            select, *helped, "--margin", "smoker=0.4", "--labels", "round1.csv", "--robust", "--blind", "-o", "more.csv"
        )
        review("more.csv")
        run(fit, *helped, "--labels", "round1.csv", "--labels", "more.csv")
    say(f"\nThe true coefficients were {', '.join(f'{value:g}' for value in _TRUTH.values())}.")
    say("Those files were temporary. Run the same commands on a table of your own.")
