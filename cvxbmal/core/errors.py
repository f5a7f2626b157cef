"""What can go wrong, and help in wording it."""

import difflib
import math
import warnings
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class InfeasibleError(InputError):
    """It is proved that no sample meets the constraints."""


class UnidentifiedError(InputError):
    """No design that is allowed identifies what is to be estimated.

    Attributes:
        fault: What is wrong with the pool, in a few words, if that is known.
        proved: False if a search only found none.
    """

    def __init__(self, message: str, fault: str = "", proved: bool = True) -> None:
        super().__init__(message)
        self.fault, self.proved = fault, proved


class UnboundedError(Exception):
    """The objective can fall without end."""


class ConvergenceWarning(UserWarning):
    """The gap asked for was not reached. The bound that is reported still holds."""


class StudyWarning(UserWarning):
    """Something that a study assumed, left out or found, and that its user should know."""


def listing(items: Sequence[object], most: int = 8) -> str:
    """Return "a, b and c", cut short after `most` items."""
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def floor_to(number: float, places: int) -> float:
    """Round down, as a lower bound must be for display."""
    return math.floor(number * 10**places) / 10**places


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices`, or lists them if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    return f"The choices are {listing([repr(choice) for choice in by_folded.values()], most=20)}."


def announce(notes: Iterable[str]) -> None:
    """Raise each note as a warning, on behalf of the public function that calls this."""
    for note in notes:
        warnings.warn(note, StudyWarning, stacklevel=3)
