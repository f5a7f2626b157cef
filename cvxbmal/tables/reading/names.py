"""Checking the names of a table's columns."""

from collections import Counter
from collections.abc import Sequence

from cvxbmal.core.errors import InputError

MOST_COLUMNS = 20_000


def numbered(count: int) -> list[str]:
    return [f"x{j + 1}" for j in range(count)]


def require_distinct(names: Sequence[str], source: str) -> None:
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(f"The header of {source} has {repeated[0]!r} more than once: give each column its own name.")


def require_few_columns(count: int, source: str) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"{source} has {count:,} columns, and the limit is {MOST_COLUMNS:,}: "
            "check that it is not transposed, or save only the columns that the model needs."
        )
