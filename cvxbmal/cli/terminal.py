"""Text for the terminal. Results go to standard output, and messages to standard error."""

import json
import math
import re
import sys
from collections.abc import Iterable
from typing import Any

import click

from cvxbmal.core.errors import floor_to

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def say(text: str, *, err: bool = False) -> None:
    """Print text, in which a table's cells may be quoted, with any control characters made visible."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    text = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(f"Note: {note}", err=True)


def say_json(content: dict[str, Any]) -> None:
    click.echo(json.dumps(content, allow_nan=False))


def finite_or_none(numbers: dict[str, float]) -> dict[str, float | None]:
    """JSON has no NaN or infinity."""
    return {name: number if math.isfinite(number) else None for name, number in numbers.items()}


def at_least(efficiency: float) -> str:
    """Return a lower bound as a percentage, rounded down."""
    places = 4 if efficiency > 0.9999 else 2
    return f"{floor_to(100 * efficiency, places):.{places}f}%"
