"""Taking the responses of a batch file into a study."""

from collections.abc import Iterator

import numpy as np

from cvxbmal.core.arrays import Ints
from cvxbmal.core.errors import InputError, counted, listing
from cvxbmal.study.sample.responses import Response
from cvxbmal.study.sample.sample import Sample
from cvxbmal.tables.batches.labels import read_labels
from cvxbmal.tables.batches.layout import GIVEN, RESPONSE, STAMP, Draw
from cvxbmal.tables.batches.returned import BatchFile, Section, read_batch


def with_batch_file(sample: Sample, file: BatchFile, decimal: str | None = None) -> Sample:
    """Return the sample with the file's labels, and with notes on how they were read."""
    assert sample.table is not None
    response, path = sample.response, file.path
    sections, notes = read_batch(file, sample.table, sample.wanted)
    for section in sections:
        if sample.costly is not None:
            sample = _with_costly(sample, section, path, decimal)
            continue
        for name, cells in _answers(section, response, path).items():
            notes += [] if section.named else [f"The responses in {path} were taken from its column {name!r}."]
            where, rows = f"column {name!r} of {path}", section.rows
            responses, assumed = _responses(cells, section, response, decimal, where)
            notes += assumed
            try:
                places, values = response.read(responses, rows)  # all at once, so that every bad cell is listed
                for draw in dict.fromkeys(section.draws):
                    mine = np.array([each == draw for each in section.draws])
                    answered = (np.cumsum(mine) - 1)[places[mine[places]]]
                    lines = rows[mine], section.probabilities[mine], section.uses[mine]
                    sample = sample.with_values(draw, *lines, answered, values[mine[places]])
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    if given := sum(section.draws.count(GIVEN) for section in sections):
        notes.append(
            f"{path} does not record how {counted(given, 'row')} came to be chosen (in a {STAMP!r} column), "
            "so they do not count as a random sample."
        )
    if (then := max(draw.n_rows or 0 for section in sections for draw in section.draws)) > (
        now := len(sample.matrix.pool)
    ):
        notes.append(
            f"The table had {then:,} rows when {path} was chosen, and has {now:,} now. The fit is about "
            "those that are left."
        )
    listed = {key for each in sections for key in _keys(each.draws, each.rows, each.uses)}
    held = {key for each in sample.rounds for key in _keys([each.draw] * len(each.rows), each.rows, each.uses)}
    blank, others = len(listed - held), [repr(name) for each in sections for name in each.added]
    if sample.costly is not None:
        if not any(cell.strip() for each in sections for cells in each.costly.values() for cell in cells):
            raise InputError(
                f"{path} has no labels yet: fill in {listing([*map(repr, sample.costly.wanted)])}, and save it."
            )
        lacked = f"{counted(blank, 'row')} of {path} lacked a label. Each stays unlabelled until it has them all."
        return sample.noting(*notes, *[lacked] * bool(blank))
    if blank == len(listed):
        name = repr(next(iter(sections[0].named), RESPONSE))
        aside = f" If they are in {listing(others)}, move them, or put that name on the left of ~." if others else ""
        raise InputError(f"{path} has no responses yet: fill in its column {name}, and save it.{aside}")
    if blank:
        notes.append(f"{counted(blank, 'row')} of {path} had no response, and stayed unlabelled.")
    return sample.noting(*notes)


def _with_costly(sample: Sample, section: Section, path: str, decimal: str | None) -> Sample:
    assert sample.costly is not None
    labels, numbered = dict[str, np.ndarray](), (section.rows + 1).tolist()
    for name in sample.costly.names:
        if (cells := section.costly.get(name)) is None:
            raise InputError(f"{path} has no column {name!r}, which is costly: add it, or correct its name.")
        values, notes = read_labels(cells, numbered, decimal, section.marks, f"column {name!r} of {path}")
        sample, labels[name] = sample.noting(*notes), np.array(values, dtype=object)
    for name, cells in list(({} if sample.knows_responses else _answers(section, sample.response, path)).items())[-1:]:
        found, notes = _responses(cells, section, sample.response, decimal, f"column {name!r} of {path}")
        sample, labels[sample.response.column or RESPONSE] = sample.noting(*notes), found
    try:
        for draw in dict.fromkeys(section.draws):
            mine = np.array([each == draw for each in section.draws])
            own = {name: values[mine] for name, values in labels.items()}
            sample = sample.with_labels(draw, section.rows[mine], section.probabilities[mine], own)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return sample


def _keys(draws: list[Draw], rows: Ints, uses: Ints) -> Iterator[tuple[Draw | None, int, int]]:
    """Return what tells runs apart: the row, and where it may repeat, the batch and the use."""
    return zip((draw if draw.repeats else None for draw in draws), rows.tolist(), uses.tolist(), strict=True)


def _responses(
    cells: list[str], section: Section, response: Response, decimal: str | None, where: str
) -> tuple[np.ndarray, list[str]]:
    """Categories keep their spelling, unless they are all bare numbers."""
    if (response.is_categorical or response.levels) and any(cell.strip(" +-0123456789.,") for cell in cells):
        return np.array(cells, dtype=object), []
    if response.levels and any(isinstance(level, str) for level in response.levels):
        return np.array(cells, dtype=object), []
    labels, notes = read_labels(cells, (section.rows + 1).tolist(), decimal, section.marks, where)
    return np.array(labels, dtype=object), notes


def _answers(section: Section, response: Response, path: str) -> dict[str, list[str]]:
    """Return the columns of responses: those of that name, or else the only added one that could be."""
    if section.named:
        return section.named
    names = listing([repr(name) for name in section.added])
    if response.column is not None or not section.added:
        aside = f" Its filled columns are {names}." if names else ""
        name = response.column or RESPONSE
        raise InputError(f"{path} has no column {name!r} for the responses: add it, or correct the formula.{aside}")

    def could_be(cells: list[str]) -> bool:
        try:
            return bool(response.read(_responses(cells, section, response, ".", "")[0], section.rows)[0].size)
        except InputError:
            return False

    found = section.added if len(section.added) == 1 else {k: v for k, v in section.added.items() if could_be(v)}
    if len(found) != 1:
        raise InputError(
            f"{path} has no column {RESPONSE!r}, and any of {names} could hold the responses: "
            "name the one on the left of ~ in --formula."
        )
    return found
