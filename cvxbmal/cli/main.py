"""The entry point. Exit status: 0 for success, 1 for a failed cross-check, 2 for bad input, 130 when interrupted."""

import warnings
from collections.abc import Sequence

import click

from cvxbmal import __version__
from cvxbmal.cli.crosscheck import crosscheck
from cvxbmal.cli.demo import demo
from cvxbmal.cli.fit import evaluate, fit
from cvxbmal.cli.select import score, select
from cvxbmal.cli.terminal import say
from cvxbmal.core.errors import InputError


@click.group(
    commands=[demo, select, score, fit, evaluate, crosscheck], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="cvxbmal")
def cvxbmal() -> None:
    """Pick the rows of a table most worth labelling, with a proof of how close to the best they are."""


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", err=True)
            return cvxbmal.main(arguments, prog_name="cvxbmal", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        say(error.format_message())
        return 0
    except click.ClickException as error:
        say(f"Error: {error.format_message()} See --help.", err=True)
    except InputError as error:
        say(f"Error: {error}", err=True)
    except MemoryError:
        say("Error: Out of memory. Use fewer rows or a smaller model.", err=True)
    except click.Abort:
        say("Interrupted.", err=True)
        return 130
    return 2
