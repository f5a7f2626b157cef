"""Finding the header of a sheet or a text file, and checking its names."""

from collections import Counter
from collections.abc import Sequence

import pyarrow as pa

from cvxbmal.core.errors import InputError
from cvxbmal.tables.cells import plain_numbers

MOST_COLUMNS = 20_000


def header_position(records: list[list[str]]) -> int:
    """Return how many records come before the header. A title fills one cell, or far fewer than a row."""
    width = Counter(len(cells) for cells in reversed(records)).most_common(1)[0][0]
    for position, cells in enumerate(records[:-1]):
        filled = sum(bool(cell.strip()) for cell in cells)
        index_first = width == 2 == len(cells) and not cells[0].strip()
        if width == 1 or index_first or filled > max(1, width // 3):
            return position
    return 0


def column_names(first: Sequence[str], header: bool, source: str) -> list[str]:
    """Return the names, given the cells of the first line. A name may be blank."""
    if not header:
        return numbered(len(first))
    names = [name.strip() for name in first]
    if all(names) and plain_numbers(pa.chunked_array([[name.replace(",", ".") for name in names]])) is not None:
        raise InputError(f"The first line of {source} holds numbers, not names: add a header, or pass --no-header.")
    require_distinct(names, source)
    return names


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
