"""A text file that is too large for memory is read again for the text of its numbers."""

import gzip
import os

import numpy as np
import pandas as pd
import pytest

from cvxbmal.tables import pieces
from cvxbmal.tables.files import open_table
from cvxbmal.tables.reading import decoding

N = 3000
RNG = np.random.default_rng(0)
CELLS = pd.DataFrame(
    {
        "x": [f"{x:+.6f}" if j % 97 else "NA" for j, x in enumerate(RNG.standard_normal(N))],
        "code": [f"{j:06d}" for j in range(N - 500)] + ["none"] * 500,
        "site": RNG.choice(["Łódź", "Zürich\nOst"], N),
    },
    dtype=object,
)
TEXT = "# a comment\n" + CELLS[:1500].to_csv(index=False) + ",,\n" + CELLS[1500:].to_csv(index=False)
ENCODERS = {
    "plain": str.encode,
    "Excel": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture(autouse=True)
def _small_memory(monkeypatch):
    monkeypatch.setattr(pieces, "MOST_BYTES_IN_MEMORY", 30_000)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 2000)


@pytest.mark.parametrize("encoder", ENCODERS)
def test_cells_and_values_are_those_that_were_written(tmp_path, encoder):
    (tmp_path / "t.csv").write_bytes(ENCODERS[encoder](TEXT))
    table = open_table(tmp_path / "t.csv")
    assert not table.in_memory
    assert table.cells(np.arange(N)).to_dict("list") == CELLS.to_dict("list")
    np.testing.assert_array_equal(table.frame["x"], pd.to_numeric(CELLS["x"], errors="coerce"))
    assert table.frame[["code", "site"]].to_dict("list") == CELLS[["code", "site"]].to_dict("list")


def test_the_text_of_a_file_that_has_changed_is_refused(tmp_path):
    (path := tmp_path / "t.csv").write_bytes(TEXT.encode())
    table = open_table(path)
    path.write_bytes(TEXT.replace("1", "2").encode())
    os.utime(path, (1, 1))
    with pytest.raises(ValueError, match="changed while it was in use"):
        table.cells(np.arange(N))
