"""What a file is taken for, and how far it may unpack."""

import bz2
import gzip
import io
import itertools
import lzma
import struct
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest

import cvxbmal as bm
from cvxbmal.tables.reading import decoding, delimited, unpacking

ROWS = "".join(f"{j},{j * j % 7}\n" for j in range(20))


@pytest.mark.parametrize(
    "header",
    [
        *("PAR1,PAR2", "POND_ID,DUCKS", "x" * 250 + ",salty_mustard", "ARROW1,b", "FEA1,FEA2", "ORC id,b", "$FL2,b"),
        *("MATLAB 2020,b", "GIF89a,b", "SQLite format 3,b", "<tablet>,b", "<table>,b", "[[a]],b", "%PDF-share,b"),
        *("@relation to,b", "**COMPRESSED**,b", "<stata_dta>,b", "BZh9,b", "PK,b"),
    ],
)
@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
def test_a_header_may_start_as_another_format_does(tmp_path, header, wrap):
    (tmp_path / "t").write_bytes(wrap(f"{header}\n{ROWS}".encode()))
    table = bm.read_table(tmp_path / "t")
    assert (list(table), len(table)) == (header.split(","), 20)


def test_text_beside_parquet_files_is_not_one_of_them(tmp_path):
    pd.DataFrame({"x": [1.0, 2.0]}).to_parquet(tmp_path / "part")
    (tmp_path / "about.csv").write_text("PAR1,PAR2\n" + ROWS)
    assert bm.read_table(tmp_path)["x"].tolist() == [1, 2]


def zipped(data, method=zipfile.ZIP_DEFLATED, name="t.csv"):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        archive.writestr(name, data)
    return stream.getvalue()


def understated(archive):
    """Make the directory say that the last member holds 100 bytes."""
    at = archive.rindex(b"PK\x01\x02") + 24
    return archive[:at] + struct.pack("<I", 100) + archive[at + 4 :]


def tarred(data):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w") as archive:
        (member := tarfile.TarInfo("t.csv")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


def feather(data):
    pyarrow.feather.write_feather(pa.table({"x": np.zeros(len(data) // 4)}), stream := io.BytesIO(), "zstd")
    return stream.getvalue()


WRAPPERS = {
    "gzip": gzip.compress,
    "bzip2": lambda data: bz2.compress(data[:4]) + bz2.compress(data[4 : 4 + len(data) // 32]) * 32,
    "xz": lambda data: lzma.compress(data, preset=1),
    "zip": zipped,
    "zip of lzma": lambda data: zipped(data, zipfile.ZIP_LZMA),
    "understated zip": lambda data: understated(zipped(data)),
    "understated zip of bzip2": lambda data: understated(zipped(b"x" * len(data), zipfile.ZIP_BZIP2)),
    "gzip twice": lambda data: gzip.compress(gzip.compress(data, 1)),
    "gzip in zip": lambda data: zipped(gzip.compress(data, 1)),
    "workbook": lambda data: zipped(data, name="xl/workbook.xml"),
    "understated workbook": lambda data: understated(zipped(data, name="xl/workbook.xml")),
    "feather": feather,
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_file_that_unpacks_past_the_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch, name):
    (tmp_path / "t").write_bytes(WRAPPERS[name](b"a,b\n" + b"1,2\n" * 2**20))
    monkeypatch.setattr(unpacking, "FREE_BYTES", 1 << 20)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 1 << (22 if name == "gzip" else 18))
    monkeypatch.delattr(delimited.Dialect, "columns")
    with pytest.raises(ValueError, match="unpacks to over 1 MiB and over 500 times its size.*unpack it yourself"):
        bm.read_table(tmp_path / "t")


@pytest.mark.parametrize(
    "wrap", [tarred, lambda data: gzip.compress(tarred(data)), lambda data: pa.compress(data, "zstd", True)]
)
def test_tar_and_zstandard_are_never_unpacked(tmp_path, wrap):
    (tmp_path / "t").write_bytes(wrap(f"a,b\n{ROWS}".encode()))
    with pytest.raises(ValueError, match="unpack it first"):
        bm.read_table(tmp_path / "t")


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_each_method_of_zip_is_read_and_checked(tmp_path, method):
    (tmp_path / "t").write_bytes(archive := zipped(f"a,b\n{ROWS}", method))
    assert bm.read_table(tmp_path / "t")["a"].tolist() == list(range(20))
    (tmp_path / "t").write_bytes(archive[:60] + bytes([archive[60] ^ 1]) + archive[61:])
    with pytest.raises(ValueError, match="damaged|Cannot read"):
        bm.read_table(tmp_path / "t")


def test_a_repetitive_table_is_read(tmp_path, monkeypatch):
    runs = "".join(f"{a},{b},{c}\n" for a, b, c in itertools.product(range(3), repeat=3))
    (tmp_path / "t").write_bytes(lzma.compress(data := f"a,b,c\n{runs * 10_000}".encode(), preset=1))
    assert len(data) > 2000 * (tmp_path / "t").stat().st_size
    assert len(bm.read_table(tmp_path / "t")) == 270_000
    monkeypatch.setattr(unpacking, "FREE_BYTES", 1000)  # now only the ratio lets it through
    (tmp_path / "t").write_bytes(gzip.compress(data))
    assert len(bm.read_table(tmp_path / "t")) == 270_000
