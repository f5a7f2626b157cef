"""Reading a batch back, after whatever a spreadsheet and its user did to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from cvxbmal.core.arrays import Floats, Ints
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.tables.batches.copies import same_cells
from cvxbmal.tables.batches.layout import (
    GIVEN,
    RESPONSE,
    ROW,
    STAMP,
    STUDY,
    Draw,
    Entries,
    Wanted,
    as_arrow,
    copy_header,
    read_stamp,
    read_study_cell,
    response_header,
)
from cvxbmal.tables.files import opened, read_contents, table_from
from cvxbmal.tables.formats.interface import ReadOptions
from cvxbmal.tables.formats.text import text_records
from cvxbmal.tables.formats.workbook import sheet_records
from cvxbmal.tables.reading.cells import folded, numbers, trimmed
from cvxbmal.tables.reading.names import require_distinct
from cvxbmal.tables.reading.records import Record, is_value, skip_notes
from cvxbmal.tables.reading.signatures import TEXT, WORKBOOK
from cvxbmal.tables.reading.unpacking import Unpacked
from cvxbmal.tables.table import Table

_MOST_NOT_ROWS = 10


class NoRowColumnError(InputError):
    """The file lists no row numbers, so it is no batch."""


@dataclass(frozen=True)
class Section:
    """The lines under one header of a batch file. A file of batches that were pasted together has several.

    Attributes:
        rows: The rows of the table that they are about, counted from 0.
        probabilities: The chance that each had, which is 1 if it was not drawn at random.
        uses: Which use of its row each is.
        named: The cells of each column that has the name of the response.
        costly: The cells of each costly predictor that it has a column for.
        added: The cells of each other column that did not come from the table, if any is filled.
        marks: The decimal marks that the copied cells and the separator leave possible.
    """

    rows: Ints
    draws: list[Draw]
    probabilities: Floats
    uses: Ints
    named: dict[str, list[str]]
    costly: dict[str, list[str]]
    added: dict[str, list[str]]
    marks: str


@dataclass(frozen=True)
class BatchFile:
    """The lines of a batch file from its first header on, before they are matched to any table."""

    path: str
    records: list[Record]
    separator: str
    notes: list[str]

    @staticmethod
    def of(path: Path) -> "BatchFile":
        with opened(path) as file:
            records, separator, notes = _records(file)
        first = next((j for j, record in enumerate(records) if _is_header(record, first=True)), None)
        if first is None:
            raise NoRowColumnError(
                f"{path} has no {ROW!r} column: it must list row numbers of the table, counted from 1."
            )
        skipped = skip_notes(first, "line", f"above the header of {path}")
        return BatchFile(str(path), records[first:], separator, [*file.notes, *notes, *skipped])

    @cached_property
    def parts(self) -> list[list[Record]]:
        """Each header, with the lines below it."""
        records = self.records
        starts = [0, *(j for j in range(1, len(records)) if _is_header(records[j], first=False))]
        return [records[start:stop] for start, stop in pairwise([*starts, len(records)])]

    @property
    def is_unfilled(self) -> bool:
        """Whether it is laid out as it was written, with nothing after its stamps."""
        top, *lines = self.records
        blanks = top.cells.index(STAMP) + 1 if STAMP in top.cells[:-1] else 0
        if len(top.cells) - blanks > 1 + sum(len(each.get("costly", ())) for each in self.settings[:1]):
            return False
        return bool(blanks) and not any("".join(line.cells[blanks:]) for line in lines)

    @property
    def settings(self) -> list[Entries]:
        """Those of each study that its lines name."""
        cells: dict[str, None] = {}
        for top, *lines in self.parts:
            for j in (j for j, name in enumerate(top.cells) if _key(name) == STUDY):
                cells |= dict.fromkeys(line.cells[j] for line in lines if j < len(line.cells))
        return [found[1] for cell in cells if (found := read_study_cell(cell, self.path))]


def read_batch(file: BatchFile, table: Table, wanted: Wanted, repeats: bool = False) -> tuple[list[Section], list[str]]:
    """Return the sections of a batch file, having checked the cells that it copies; and notes.

    With `repeats`, a row may be listed twice though no stamp says so.
    """
    path, notes = file.path, list(file.notes)
    if len(file.parts) > 1:
        notes.append(f"{path} repeats its header, so it was read as {len(file.parts)} batches.")
    reader, sections = _SectionReader(path, table, wanted, file.separator, repeats), []
    for top, *lines in file.parts:
        section, assumed = reader.section(top, lines)
        notes += assumed
        if section is not None:
            sections.append(section)
    if not sections:
        raise InputError(f"{path} has a header but no rows of data.")
    return sections, notes


def _records(file: Unpacked) -> tuple[list[Record], str, list[str]]:
    """Return the lines of a file in any format, its separator, and notes."""
    options = ReadOptions(decimal=".", keep_case=True)
    if file.kind == TEXT:
        return text_records(file, options)
    if file.kind != WORKBOOK:
        stored = table_from(read_contents(file, options), file, options)
        lines = [stored.columns, *stored.cells(np.arange(len(stored))).to_numpy().tolist()]
        return [Record(line, cells) for line, cells in enumerate(lines, 1)], "typed", stored.notes[len(file.notes) :]
    sheets = sheet_records(file)
    for title, records in sheets.items():
        if any(_is_header(record, first=True) for record in records[:60]):
            others = listing([repr(other) for other in sheets if other != title])
            note = (
                f"Only sheet {title!r} of {file.name} was read, and not {others}. "
                "Paste any labels there below those of the first, or save them as a file of their own."
            )
            return records, "", [note] if others else []
    return [], "", []


def _key(name: str) -> str:
    """Return a column's name without what a spreadsheet may change, or the apostrophe that guards it."""
    return folded(name).lstrip("'")


def _is_header(record: Record, first: bool) -> bool:
    keys = {_key(cell) for cell in record.cells}
    return ROW in keys and (first or STAMP in keys or not any(map(is_value, keys)))


@dataclass(frozen=True)
class _Header:
    """What each column of a section is for.

    Attributes:
        copies: The name here of each of the table's columns that it has.
        answers: The columns that have the name of the response.
        costly: The name here of each costly predictor that it has.
        added: The rest, but for those of the row's number, the settings and the stamp.
    """

    names: list[str]
    row: str
    study: str | None
    stamp: str | None
    copies: dict[str, str]
    answers: list[str]
    costly: dict[str, str]
    added: list[str]

    @staticmethod
    def of(names: list[str], table: Table, wanted: Wanted) -> "_Header":
        names = [name or f"Unnamed: {j}" for j, name in enumerate(names, 1)]
        free = dict.fromkeys(names)
        titles = {name: copy_header(name, table) for name in table.columns if name not in wanted.columns}
        # Exact names are claimed first, so that a predictor Y is not taken for the response y.
        copies = {name: free.pop(title) or title for name, title in titles.items() if title in free}
        costly = {name: found for name in wanted.costly if (found := _claim(free, copy_header(name, table)))}
        own = [ROW, STUDY, STAMP, *[RESPONSE, response_header(wanted.response)] * (not wanted.knows_response)]
        row, study, stamp, *answers = [_claim(free, name) for name in dict.fromkeys(own)]
        for name, title in titles.items():
            if name not in copies and (found := _claim(free, title)):
                copies[name] = found
        return _Header(names, row or ROW, study, stamp, copies, list(filter(None, answers)), costly, list(free))


@dataclass(frozen=True)
class _SectionReader:
    path: str
    table: Table
    wanted: Wanted
    separator: str
    repeats: bool

    def section(self, top: Record, records: Sequence[Record]) -> tuple[Section | None, list[str]]:
        """Return the section under this header, unless it has no rows."""
        require_distinct(names := [cell.strip() for cell in top.cells], self.path)
        header = _Header.of(names, self.table, self.wanted)
        columns, notes = self._numbered(records, header)
        if not columns[header.row]:
            return None, notes
        rows, kept, adjusted = self._matched(columns, header.row, header.copies)
        columns = {name: [cells[j] for j in kept] for name, cells in columns.items()}
        notes += adjusted + self._unchecked(header)
        texts = columns[header.stamp] if header.stamp else [""] * len(rows)
        stamps = [read_stamp(text, row, self.path) for text, row in zip(texts, rows, strict=True)]
        self._require_once(rows, stamps)
        draws, chances, uses = zip(*stamps, strict=True)
        studies = columns[header.study] if header.study else []
        sizes = {cell: found[0] for cell in set(studies) if (found := read_study_cell(cell, self.path))}
        if sizes:
            draws = tuple(replace(draw, n_rows=sizes.get(cell)) for draw, cell in zip(draws, studies, strict=True))
        named = {name: columns[name] for name in header.answers}
        costly = {name: columns[title] for name, title in header.costly.items()}
        added = {name: columns[name] for name in header.added if any(map(str.strip, columns[name]))}
        marks = self._marks([cell for name in header.copies.values() for cell in columns[name]])
        return Section(
            rows, list(draws), np.array(chances), np.array(uses, dtype=np.intp), named, costly, added, marks
        ), notes

    def _numbered(self, records: Sequence[Record], header: _Header) -> tuple[dict[str, list[str]], list[str]]:
        """Return the columns of the lines that have a row number. A line without one must not hold a label."""
        names, answers, lines, notes = header.names, [*header.answers, *header.costly.values()] or header.added, [], []
        for record in records:
            cells = record.cells + [""] * (len(names) - len(record.cells))
            number = folded(cells[names.index(header.row)])
            if not is_value(number) and not any(cells[names.index(name)].strip() for name in answers):
                notes.append(f"Skipped line {record.line} of {self.path}, which has no row number ({record}).")
            elif not is_value(number):
                raise InputError(
                    f"Line {record.line} of {self.path} has no row number ({record}): "
                    "delete it if it is a total or a remark, or restore its number."
                )
            elif any(map(str.strip, cells[len(names) :])) or len(record.cells) < len(names) - len(answers):
                raise InputError(
                    f"Line {record.line} of {self.path} has {counted(len(record.cells), 'cell')}, but the header has "
                    f"{len(names)}: put quotes around any cell with {self.separator!r} in it, such as a decimal comma."
                )
            else:
                lines.append(cells)
        return {name: [line[j] for line in lines] for j, name in enumerate(names)}, notes

    def _matched(self, columns: dict[str, list[str]], row: str, copies: dict[str, str]) -> tuple[Ints, Ints, list[str]]:
        """Return the rows of the table, the places of the lines that are about them, and notes."""
        table, texts = self.table, columns[row]
        readings = [numbers(trimmed(as_arrow(texts)), mark).to_numpy() for mark in ".,"]
        listed = np.where(readings[0] % 1 == 0, readings[0], readings[1]) - 1
        everything, valid = np.arange(len(texts)), (listed >= 0) & (listed < len(table)) & (listed % 1 == 0)
        if valid.all() and not (fault := self._mismatch(columns, copies, listed.astype(np.intp), everything)):
            return listed.astype(np.intp), everything, []
        # A batch may count lines that are now known not to be rows: units below the header, or totals at the end.
        rows = listed - (table.skipped or 0)
        kept = np.flatnonzero((rows >= 0) & (rows < len(table)) & (rows % 1 == 0))
        could_be = copies and table.skipped is not None and 0 < len(kept) >= len(texts) - _MOST_NOT_ROWS
        if could_be and not self._mismatch(columns, copies, rows[kept].astype(np.intp), kept):
            lost = listing([texts[j] for j in np.setdiff1d(everything, kept)])
            note = f"{self.path} counts lines of {table.name} that are not rows, so its numbers were adjusted." + (
                f" Its lines numbered {lost} are such, and were left out." if lost else ""
            )
            return rows[kept].astype(np.intp), kept, [note]
        if valid.all():
            raise InputError(fault)
        raise InputError(
            f"{self.path} lists row {texts[int(valid.argmin())]!r}, but {table.name} has rows 1 to {len(table):,}: "
            "check that the batch belongs to this table."
        )

    def _mismatch(self, columns: dict[str, list[str]], copies: dict[str, str], rows: Ints, places: Ints) -> str:
        """Return what to say of the first cell that differs from the table's, if one does."""
        table = self.table
        originals = table.cells(rows) if copies else {}
        for name, title in copies.items():
            was, now = originals[name].tolist(), [columns[title][j] for j in places]
            for j in np.flatnonzero(~same_cells(as_arrow(was), as_arrow(now), table.decimal))[:1]:
                advice = (
                    "Use the table that the batch was chosen from, in its original order. If a spreadsheet only "
                    "changed how that column looks, delete the column from the batch."
                )
                if was[j] != now[j] and _digits(was[j]) == _digits(now[j]) != "" and len(_digits(was[j])) > 3:
                    advice = (
                        "A spreadsheet whose locale has the other decimal mark took that one for a thousands "
                        "separator, and may have spoiled the responses too. Import the original batch with its decimal "
                        "mark set, and enter them again."
                    )
                where = f"in row {rows[j] + 1}, {name!r} is {now[j]!r} in the batch but {was[j]!r} in the table"
                return f"{self.path} does not match {table.name}: {where}. {advice}"
        return ""

    def _unchecked(self, header: _Header) -> list[str]:
        """Note a batch that has none of the table's columns, or refuse it if it has another table's."""
        if header.copies or not header.stamp:
            return []
        strangers = [name for name in header.names[: header.names.index(header.stamp)] if name in header.added]
        if len(strangers) > 1:
            raise InputError(
                f"{self.path} does not match {self.table.name}, which has none of its columns, such as "
                f"{strangers[0]!r}: use the table that the batch was chosen from."
            )
        return [f"{self.path} has none of the table's columns, so it could not be checked against {self.table.name}."]

    def _require_once(self, rows: Ints, stamps: list[tuple[Draw, float, int]]) -> None:
        """A row that was left blank in one round may be drawn again in another."""
        seen = set()
        for row, (draw, _, use) in zip(rows.tolist(), stamps, strict=True):
            if (row, draw, use) in seen and not (self.repeats and draw == GIVEN):
                each = "use of a row, with its own stamp" if draw.repeats else "row"
                raise InputError(f"{self.path} lists row {row + 1} more than once: keep one line for each {each}.")
            seen.add((row, draw, use))

    def _marks(self, copied: list[str]) -> str:
        if self.separator == "typed":
            return "."
        point, comma = (numbers(trimmed(as_arrow(copied)), mark).is_valid().to_numpy() for mark in ".,")
        if (comma & ~point).any():
            return ","
        return ".," if self.separator == ";" and not (point & ~comma).any() else "."


def _claim(free: dict[str, None], wanted: str) -> str | None:
    found = wanted if wanted in free else next((name for name in free if _key(name) == _key(wanted)), None)
    free.pop(found or "", None)
    return found


def _digits(text: str) -> str:
    return "".join(filter(str.isdigit, text)) if is_value(folded(text)) else ""
