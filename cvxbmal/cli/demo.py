"""`cvxbmal demo`."""

import contextlib
import tempfile

import click
import numpy as np
import pandas as pd

from cvxbmal.cli.select import select
from cvxbmal.cli.terminal import say


@click.command()
def demo() -> None:
    """Run the main job on a generated table. It leaves no files behind."""
    rng, size = np.random.default_rng(0), 100_000
    table = pd.DataFrame(
        {
            "age": rng.normal(55, 13, size).clip(18, 95).round(),
            "bmi": rng.lognormal(3.3, 0.17, size).round(1),
            "smoker": rng.choice(["no", "yes"], size, p=[0.8, 0.2]),
            "site": rng.choice(["north", "south", "east", "island"], size, p=[0.5, 0.3, 0.19, 0.01]),
        }
    )
    say(f"A generated table has {size:,} patients, and there is time to review 200 charts.\n")
    say(table.head(3).to_string(index=False))
    arguments = ["patients.csv", "-n", "200", "-o", "batch.csv"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        table.to_csv("patients.csv", index=False)
        say(f"\n$ cvxbmal select {' '.join(arguments)}")
        select.main(arguments, standalone_mode=False)
    say("\nThose files were temporary. Run the same command on a table of your own.")
