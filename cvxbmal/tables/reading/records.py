"""Lines of a text file or rows of a sheet, and the kind of thing that each of their cells holds."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from cvxbmal.core.errors import counted
from cvxbmal.tables.dates import is_date, is_time
from cvxbmal.tables.reading.cells import MISSING_MARKS, folded

_NUMBER = re.compile(
    r"[<>≤≥~(]? ?[+\-−]?[$€£¥]? ?[+\-−]?([.,]?\d[\d.,'’ ]*(e[+-]?\d+)?|inf(inity)?) ?([%€$£)]|[a-zµ]{1,3})?"
)
_COMMENT = re.compile(r"\s*(#(?!\d)|//|%%? |! |\* |; ?[^\W\d]+ )")
_MOST_CELLS = 20_000


@dataclass(frozen=True)
class Record:
    """A line, or a row of a sheet, that is not empty.

    Attributes:
        line: Where it starts, counted from 1.
        after_gap: Whether an empty line comes just before it.
    """

    line: int
    cells: list[str]
    after_gap: bool = False

    @cached_property
    def keys(self) -> list[str]:
        """The cells as they are compared: folded, and blank if they mark a missing value."""
        return ["" if (key := folded(cell)) in MISSING_MARKS else key for cell in self.cells]

    @cached_property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.cells[0]) and self.keys[0])

    def __str__(self) -> str:
        text = ", ".join(cell.strip() for cell in self.cells if cell.strip())
        return repr(text if len(text) <= 60 else text[:59] + "…")


def is_value(key: str) -> bool:
    """Whether the cell is a number, a time or a date, however it is written."""
    return bool(_NUMBER.fullmatch(key)) or is_time(key) or is_date(key, in_words=" " not in key)


def skip_notes(count: int, noun: str, where: str) -> list[str]:
    """Return a note that so many lines or rows were skipped, if any were."""
    return [f"Skipped {counted(count, noun)} {where}."] if count else []


def shape_of(key: str) -> str:
    return re.sub(r"\d+", "9", key)


def usual_width(records: Sequence[Record]) -> int:
    """Return how many cells a row has, judged below any preamble. A footnote has too few to count."""
    records = [each for each in records if not each.is_comment] or records
    wide = [each for each in records if len(each.cells) > 1]
    records = wide if len(wide) >= max(2, len(records) // 5) else records
    overall, late = (Counter(len(each.cells) for each in part) for part in (records, records[len(records) // 2 :]))
    return max(late, key=lambda width: (late[width], overall[width]))


@dataclass(frozen=True)
class Body:
    """What the rows of a table look like, from some of them.

    Attributes:
        typed: The places of the columns that hold numbers or dates.
        texts: For each column, its cells that are neither, with their counts.
    """

    rows: Sequence[Record]
    width: int
    typed: frozenset[int]
    texts: list[Counter[str]]

    @staticmethod
    def of(records: Sequence[Record], width: int) -> "Body":
        rows = [each for each in records if len(each.cells) == width and not each.is_comment]
        rows = rows[-max(3, _MOST_CELLS // width) :]
        texts, typed = [], set()
        for j in range(width):
            keys = [key for each in rows if (key := each.keys[j])]
            texts.append(Counter(key for key in keys if not is_value(key)))
            if len(keys) > 2 * texts[-1].total():
                typed.add(j)
        return Body(rows, width, frozenset(typed), texts)

    def census(self, record: Record) -> tuple[int, list[str]]:
        """Return how many of the typed columns have a value in this record, and the words that others have."""
        keys = [key for j, key in enumerate(record.keys) if key and j in self.typed]
        words = [key for key in keys if not is_value(key)]
        return len(keys) - len(words), words

    def recognises(self, record: Record) -> bool:
        """Whether a text in the record is like those in its column of other rows, as a category or an id would be."""
        others = [each for each in self.rows if each.keys != record.keys]
        for j, key in enumerate(record.keys[: self.width]):
            if key and not is_value(key) and self.texts[j]:
                shape = shape_of(key)
                if any(shape_of(each.keys[j]) == shape for each in others):
                    return True
        return False
