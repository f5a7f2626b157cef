"""Every command and option. The work is in a module of each command's own, which is loaded only when it runs."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from cvxbmal import __version__
from cvxbmal.core.names import FAMILIES, LINKS, SCOPES

Command = Callable[..., Any]
PATH = click.Path(path_type=Path, allow_dash=True)


def combined(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


model_options = combined(
    click.option(
        "--formula",
        metavar="F",
        help="The model, such as 'gout ~ age + I(age**2) + site'. [default: an intercept and every column]",
    ),
    click.option("--exclude", metavar="COL", multiple=True, help="Leave a column out of the model. May repeat."),
    click.option("--family", metavar="F", default="linear", show_default=True, help=f"{', '.join(FAMILIES)}."),
    click.option("--link", metavar="L", help=f"For an ordinal model: {', '.join(LINKS)}. [default: logit]"),
    click.option("--levels", metavar="A,B,...", help="The categories of the response, lowest first."),
    click.option(
        "--about",
        type=click.Choice(SCOPES, case_sensitive=False),
        default="population",
        help="Whether intervals are for the population behind the table (the default), or for the table's own value.",
    ),
    click.option("--costly", metavar="COL", multiple=True, help="A predictor that is found by labelling. May repeat."),
    click.option("--cluster", metavar="COL", help="Rows with the same value in this column are not independent."),
    click.option(
        "--probabilities",
        metavar="COL",
        help="The chance that each label in the table had of being drawn: a column, or 'equal'.",
    ),
)
assist_option = click.option(
    "--assist",
    metavar="COL",
    multiple=True,
    help="A column, known for every row, that predicts what is labelled. May repeat.",
)
ridge_option = click.option(
    "--ridge",
    type=float,
    metavar="SIZE",
    help="A prior on each coefficient, such as 1. It allows more terms than rows.",
)
run_options = combined(
    click.option("--repeats", metavar="R", help="The most times that a row may be used, or 'any'. [default: 1]"),
    click.option("--existing", type=PATH, metavar="FILE", help="Runs already made, as a table of predictor values."),
)
standardize_option = click.option(
    "--standardize/--no-standardize",
    default=True,
    help="Judge precision, and apply any ridge, on terms scaled to variance 1, or in the table's own units.",
)
labels_option = click.option(
    "--labels",
    type=PATH,
    metavar="BATCH",
    multiple=True,
    help="A batch file with responses filled in. It gives the model, unless you do. May repeat.",
)
aim_options = combined(
    click.option("--criterion", metavar="C", default="D", show_default=True, help="D, A, E, I, G or Kiefer's p."),
    click.option("--target", metavar="TERM", multiple=True, help="Estimate only this term well. May repeat."),
    standardize_option,
)
limit_options = combined(
    click.option(
        "--quota", metavar="COL=MIN:MAX", multiple=True, help="Rows from each group. Either side may be empty."
    ),
    click.option("--budget", metavar="COL=TOTAL", multiple=True, help="The most that this column may sum to."),
)
table_options = combined(
    click.option("--sheet", metavar="NAME", help="Which sheet of a workbook."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the table leaves it unclear."),
    click.option("--encoding", metavar="NAME", help="The code page, if not Unicode or Windows-1252."),
    click.option("--keep-case", is_flag=True, help="Keep apart categories that differ only by case."),
    click.option("--header", type=click.IntRange(min=1), metavar="LINE", help="The line that holds the names, from 1."),
    click.option("--no-header", is_flag=True, help="The first line is data. Columns are named x1, x2, ..."),
    click.option("--scheduler", metavar="ADDRESS", help="Read the table on this Dask cluster."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of a summary."),
)
force_option = click.option("--force", is_flag=True, help="Replace those files if they exist.")
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="S", help="The same seed gives the same result."
)


def _run(module: str, function: str, options: dict[str, Any]) -> int | None:
    return getattr(importlib.import_module(f"cvxbmal.cli.{module}"), function)(**options)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="cvxbmal")
def cvxbmal() -> None:
    """Pick the rows of a table most worth labelling, with a proof of how close to the best they are."""


@cvxbmal.command()
def demo(**options: Any) -> int | None:
    """Run a two-round study on a generated table. It leaves no files behind."""
    return _run("demo", "demo", options)


@cvxbmal.command()
@click.argument("factors", metavar="NAME=LOW:HIGH|NAME=A,B,C...", nargs=-1, required=True)
@click.option(
    "--where",
    metavar="EXPR",
    multiple=True,
    help="A condition, such as 'a + 2*b <= 9' or 'a + b + c == 1'. May repeat.",
)
@click.option(
    "--levels",
    metavar="[NAME=]L",
    multiple=True,
    help="How many values a range gets. May repeat. [default: enough for a quadratic, and the region's boundary]",
)
@click.option("-o", "--output", type=PATH, metavar="FILE", help="Write CSV or Parquet here. [default: print CSV]")
@click.option("--force", is_flag=True, help="Replace that file if it exists.")
def grid(**options: Any) -> int | None:
    """Make the candidate settings for an experiment, from ranges such as heat=20:80 and lists such as resin=A,B."""
    return _run("grid", "grid", options)


@cvxbmal.command()
@click.argument("table", type=PATH)
@click.option(
    "-n", "n", type=click.IntRange(min=1), metavar="N", help="How many rows to pick, or give --margin or --budget."
)
@click.option(
    "--margin",
    metavar="[TERM=]M",
    multiple=True,
    help="Pick the cheapest batch for 95% intervals that reach no further than M from their estimates. May repeat.",
)
@click.option("--cost", metavar="COL", help="What each row costs to label. [default: 1]")
@click.option("--sd", type=float, metavar="S", help="A guess at the residual standard deviation, before any labels.")
@click.option("--robust", is_flag=True, help="Draw at random, with optimised odds: safe if the model is only rough.")
@click.option("--pilot", is_flag=True, help="Draw at random, with chances as equal as any limits allow.")
@model_options
@assist_option
@labels_option
@aim_options
@limit_options
@ridge_option
@run_options
@click.option("--uncertain", is_flag=True, help="Design for the uncertainty of the fit so far, not just its estimates.")
@click.option("--exact", is_flag=True, help="Search until the batch is proved best. Ctrl-C keeps the best so far.")
@click.option("--time-limit", type=float, metavar="S", help="Stop searching after so many seconds.")
@seed_option
@click.option("-o", "--output", type=PATH, metavar="BATCH.csv", help="Write the chosen rows, ready for labelling.")
@click.option("--blind", is_flag=True, help="Shuffle that file's lines, and leave out the assisting columns.")
@click.option("--hide", metavar="COL", multiple=True, help="Leave a column out of that file. May repeat.")
@click.option("--report", type=PATH, metavar="PAGE.html", help="Write a page that explains the choice.")
@force_option
@table_options
def select(**options: Any) -> int | None:
    """Pick the rows of TABLE that are most worth labelling: N of them, a budget's worth, or enough for a margin."""
    return _run("select", "select", options)


@cvxbmal.command()
@click.argument("table", type=PATH)
@click.option(
    "--rows",
    "batches",
    type=PATH,
    metavar="BATCH",
    multiple=True,
    required=True,
    help="A file whose `row` column lists the sample, counting from 1, or a table of predictor values. May repeat.",
)
@model_options
@labels_option
@aim_options
@limit_options
@ridge_option
@run_options
@table_options
def score(**options: Any) -> int | None:
    """Certify the efficiency of any sample of TABLE's rows, on top of any other labelled rows."""
    return _run("select", "score", options)


@cvxbmal.command()
@click.argument("table", type=PATH)
@model_options
@assist_option
@labels_option
@click.option("--penalize", is_flag=True, help="Add a weak prior, for when the predictors separate the responses.")
@ridge_option
@standardize_option
@click.option("-o", "--output", type=PATH, metavar="FILE", help="Write each row's prediction, as CSV or Parquet.")
@click.option("--report", type=PATH, metavar="PAGE.html", help="Write a page of the results, for a colleague.")
@force_option
@table_options
def fit(**options: Any) -> int | None:
    """Fit the model to the labelled rows of TABLE."""
    return _run("fit", "fit", options)


@cvxbmal.command()
@click.argument("table", type=PATH)
@click.option(
    "-n", "sizes", type=int, multiple=True, required=True, metavar="N", help="Rows in all, with the pilot. May repeat."
)
@model_options
@assist_option
@click.option(
    "--pilot",
    "pilots",
    type=float,
    multiple=True,
    default=[0.3],
    metavar="SHARE",
    help="Its share of N. May repeat. [default: 0.3]",
)
@click.option("--criterion", metavar="C", default="A", show_default=True, help="D, A, E, I, G or Kiefer's p.")
@click.option("-B", "--replicates", default=200, show_default=True, help="How many resampled tables.")
@click.option("--simulate", is_flag=True, help="Draw responses from the fitted model, so that it is exactly right.")
@click.option("--terms", is_flag=True, help="Also show each term's figures.")
@click.option("--workers", type=int, help="How many processes. [default: one for each core]")
@seed_option
@table_options
def evaluate(**options: Any) -> int | None:
    """Compare optimal, robust and random samples, by the bootstrap, on a TABLE that is fully labelled."""
    return _run("fit", "evaluate", options)


@cvxbmal.command()
@click.argument("table", type=PATH, required=False)
@click.option("-n", "n", type=click.IntRange(min=1), metavar="N", help="The batch size, if there is a TABLE.")
@model_options
@labels_option
@aim_options
@limit_options
@ridge_option
@run_options
@seed_option
@table_options
def crosscheck(**options: Any) -> int | None:
    """Check the solvers against each other and the paper's theorems, on TABLE or on a built-in suite."""
    return _run("crosscheck", "crosscheck", options)
