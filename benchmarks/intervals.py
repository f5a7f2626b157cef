"""Coverage of 95% intervals where it is hardest: python benchmarks/intervals.py [DRAWS] (about 20 minutes at 200).

The full grid has thousands of cells. Each family gets a fraction of it in which every level of every factor appears.
A cell passes if its worst term's coverage is within two simulation errors of 93%, counting a fit that warns of few
events as honest. A cell that comes near failing is run again with five times the draws.
"""

import sys
from pathlib import Path

import joblib
import numpy as np
from harness import Report

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.events import KINDS, Cell, Tally, tally

LEVELS = {
    "n": [30, 60, 100, 300, 1000],
    "rate": [0.01, 0.03, 0.1, 0.3, 0.5],
    "wrong": [None, None, 0.005, 0.03, 0.1, 0.3],
    "both_ways": [False, True],
    "groups": [False, True],
    "rounds": [1, 2],
}
CELLS_PER_KIND = 12


def cells() -> list[Cell]:
    rng, found = np.random.default_rng(0), []
    for kind in KINDS:
        columns = [[each[j % len(each)] for j in rng.permutation(CELLS_PER_KIND)] for each in LEVELS.values()]
        found += [Cell(kind, *levels) for levels in zip(*columns, strict=True)]
    return found


def measured(cell: Cell, draws: int) -> Tally:
    found = tally(cell, draws)
    return found if found.covered_or_warned >= 0.92 else tally(cell, 5 * draws)


def described(cell: Cell) -> str:
    judge = (
        "no judge" if cell.wrong is None else f"{cell.wrong:.1%} wrong {'both ways' if cell.both_ways else 'one way'}"
    )
    return (
        f"{cell.kind}, n = {cell.n}, rate {cell.rate:.0%}, {judge}"
        + ", groups" * cell.groups
        + ", robust" * (cell.rounds > 1)
    )


if __name__ == "__main__":
    report, draws, grid = Report(), int(sys.argv[1]) if sys.argv[1:] else 200, cells()
    results = joblib.Parallel(-1, return_as="generator")(joblib.delayed(measured)(cell, draws) for cell in grid)
    for cell, found in zip(grid, results, strict=True):
        error = np.sqrt(0.93 * 0.07 / max(found.fits, 1))
        figures = f"covers {found.covered:.1%}, warns {found.warned:.0%}" if found.fits else "no fit"
        figures += f", too few events to fit {found.refused:.0%}" * (found.refused > 0)
        report.row(described(cell), figures, "93%, or a warning", found.covered_or_warned >= 0.93 - 2 * error)
    report.exit()
