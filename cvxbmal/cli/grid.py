"""`cvxbmal grid`."""

import csv
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from cvxbmal.cli.terminal import say, say_notes
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.study.candidates.axes import Axis
from cvxbmal.study.candidates.grid import candidates
from cvxbmal.tables.batches.layout import inert
from cvxbmal.tables.batches.output import check_destination, whole_file
from cvxbmal.tables.batches.predicted import PARQUET_SUFFIXES, TEXT_SUFFIXES
from cvxbmal.tables.reading.cells import MISSING_MARKS, folded

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_BLOCK_ROWS = 1 << 16


def grid(
    factors: tuple[str, ...], where: tuple[str, ...], levels: tuple[str, ...], output: Path | None, force: bool
) -> None:
    """Write the candidate settings for an experiment."""
    output = None if str(output) == "-" else output
    if output is not None:
        if output.suffix.lower() not in (*PARQUET_SUFFIXES, *TEXT_SUFFIXES):
            raise InputError(f"A grid is written as CSV or Parquet: pass -o {output.with_suffix('.csv')}.")
        check_destination(output, [], force)
    given = _factors(factors)
    found = candidates(given, where, _levels(levels, given))
    frame = found.frame
    if output is None:
        _write_csv(frame, sys.stdout.buffer)
    else:
        with whole_file(output, force) as file:
            if output.suffix.lower() in PARQUET_SUFFIXES:
                frame.to_parquet(file, index=False)
            else:
                _write_csv(frame, file)
    say_notes([*found.notes, *_about_words(given, output is None or output.suffix.lower() in TEXT_SUFFIXES)])
    if output is not None:
        say(f"Wrote {counted(len(frame), 'candidate')} to {output}.")
        say("\n".join(f"{axis.name + ':':<11} {_described(axis, frame[axis.name])}" for axis in found.axes))
        if found.n_added:
            say(f"Of these, {found.n_added:,} lie between those levels, on the boundary of the region.")


def _factors(texts: tuple[str, ...]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        cells = [cell.strip() for cell in next(csv.reader([" ".join(values.splitlines())], skipinitialspace=True), [])]
        ends = re.fullmatch(rf"({_NUMBER})\s*:\s*({_NUMBER})", values)
        if not (name and cells and all(cells)) or (
            not ends and len(cells) == 1 and re.search(r":|\d(-|\.\.)\d", values)
        ):
            raise InputError(
                f"A factor is NAME=LOW:HIGH or NAME=A,B,C, such as heat=20:80 or resin=A,B, not {text!r}. "
                "--levels says how many values a range gets."
            )
        if name in found:
            raise InputError(f"Factor {name!r} is given twice: keep one.")
        if ends:
            found[name] = (float(ends[1]), float(ends[2]))
        elif all(re.fullmatch(_NUMBER, cell) and not re.match(r"0\d", cell) for cell in cells):
            found[name] = [int(cell) if re.fullmatch(r"[+-]?\d+", cell) else float(cell) for cell in cells]
        else:
            found[name] = cells
    return found


def _levels(texts: tuple[str, ...], factors: dict[str, Any]) -> dict[str, int]:
    found: dict[str, int] = {}
    for text in texts:
        name, _, number = (part.strip() for part in text.rpartition("="))
        if not number.isdecimal():
            raise InputError(f"--levels takes L or NAME=L with a whole number, such as 5, not {text!r}.")
        if name in found:
            raise InputError(f"--levels is given twice for {name or 'every range'}: keep one.")
        found[name] = int(number)
    if (every := found.pop("", None)) is None:
        return found
    return {name: every for name, values in factors.items() if isinstance(values, tuple)} | found


def _about_words(factors: dict[str, Any], as_text: bool) -> Iterator[str]:
    """Yield a note on each factor whose levels will not be read back as they were typed."""
    for name, values in factors.items():
        words = [value for value in values if isinstance(value, str)]
        if blanks := [w for w in words if folded(w) in MISSING_MARKS and not (w == "-" and "+" in words)]:
            yield f"Level {blanks[0]!r} of {name!r} will be read as missing, and its rows skipped: spell it otherwise."
        if len(set(map(folded, words))) < len(words):
            yield f"Some levels of {name!r} differ only by case or spaces: pass --keep-case, or they will be merged."
        if as_text and (changed := [word for word in (name, *words) if _spelt(word) != word]):
            yield f"{changed[0]!r} is written with an apostrophe first, so that a spreadsheet does not run it."


def _spelt(value: Any) -> str:
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return (
        inert(value)
        if isinstance(value, str) and value.strip("+-") and not re.fullmatch(_NUMBER, value)
        else str(value)
    )


def _write_csv(frame: pd.DataFrame, file: BinaryIO) -> None:
    """A column has few different values, and each is spelt once."""

    def cell(value: Any) -> str:
        csv.writer(stream := io.StringIO(), lineterminator="\n").writerow([_spelt(value)])
        return stream.getvalue()[:-1]

    words = "".join(
        [
            *frame.columns,
            *(str(word) for name in frame.select_dtypes(exclude="number") for word in frame[name].unique()),
        ]
    )
    file.write(
        (",".join(map(cell, frame.columns)) + "\n").encode("ascii" if words.isascii() else "utf-8-sig", "replace")
    )
    for start in range(0, len(frame), _BLOCK_ROWS):
        coded = (pd.factorize(column) for _, column in frame.iloc[start : start + _BLOCK_ROWS].items())
        columns = [np.array(list(map(cell, values)), object)[codes] for codes, values in coded]
        file.write(("\n".join(map(",".join, zip(*columns, strict=True))) + "\n").encode(errors="replace"))


def _described(axis: Axis, column: pd.Series) -> str:
    if axis.listed is not None or column.min() == column.max():
        return listing([_spelt(value) for value in column.unique()])
    span = f"{column.min():.12g} to {column.max():.12g}"
    return f"{span}, in steps of {float(axis.step):.6g}" if column.isin(axis.levels).mean() > 0.5 else span
