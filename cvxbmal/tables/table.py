"""A table read from a file: its values, and its cells as they stood."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from cvxbmal.core.arrays import Ints
from cvxbmal.core.errors import InputError
from cvxbmal.tables.cells import categories, decimal_mark, numbers, plain_numbers, trimmed
from cvxbmal.tables.delimited import read_cells


@dataclass(frozen=True)
class Table:
    """Attributes:
    frame: A column of numbers wherever every cell is a number or missing, and text otherwise.
    decimal: The file's decimal mark.
    notes: What the reader had to assume or change, for the user.
    """

    path: Path
    frame: pd.DataFrame
    cells: dict[str, pa.ChunkedArray]
    decimal: str
    notes: list[str]

    def text(self, name: str, rows: Ints) -> list[str]:
        """Return cells of one column as they stood in the file."""
        return self.cells[name].take(rows).to_pylist()


def load_table(path: Path, *, header: bool = True, decimal: str | None = None) -> Table:
    """Read a CSV file. The decimal mark is worked out from the cells unless it is given."""
    notes: list[str] = []
    names, columns = read_cells(path, header, notes)
    if all(names) and plain_numbers(pa.chunked_array([[name.replace(",", ".") for name in names]])) is not None:
        raise InputError(f"The first line of {path} holds numbers, not names: add a header, or pass --no-header.")
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(f"The header of {path} has {repeated[0]!r} more than once: give each column its own name.")

    cells = {}
    for position, (name, column) in enumerate(zip(names, columns, strict=True), 1):
        if name or trimmed(column).null_count < len(column):
            cells[name or f"Unnamed: {position}"] = column
    plain = {name: plain_numbers(column) for name, column in cells.items()}
    others = {name: trimmed(cells[name]) for name, values in plain.items() if values is None}
    if decimal is None:
        has_commas = any("," in (cell or "") for c in others.values() for cell in c.unique()[:1000].to_pylist())
        decimal = decimal_mark([(n, others.get(n, c)) for n, c in cells.items()], str(path)) if has_commas else "."

    values = {}
    for name, column in cells.items():
        if (ready := plain[name]) is not None and decimal == ".":
            values[name] = ready.to_numpy()
            continue
        text = others.get(name, column)
        parsed = numbers(text, decimal)
        if parsed.null_count > text.null_count and (pointed := plain_numbers(text)) is not None:
            parsed = pointed
        values[name] = parsed.to_numpy() if parsed.null_count == text.null_count else categories(text, name, notes)
    return Table(path, pd.DataFrame(values, copy=False), cells, decimal, notes)
