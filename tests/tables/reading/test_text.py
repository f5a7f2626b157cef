import numpy as np
import pytest

from cvxbmal.tables.files import open_table

CLEAN = "dose,site\n1.5,Zürich\n1200.25,Bern\n,Bern\n"


@pytest.fixture
def load(tmp_path):
    def call(content, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_table(tmp_path / "t.csv", **options)

    return call


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("1200.25", '"1,200.25"'),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1.5,Zürich", '1.5, "Zürich"'),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Trial export\n\n" + CLEAN,
        "Trial export,\n" + CLEAN,
        *(CLEAN.replace("\n,", f"\n{mark},") for mark in ("NA", "N/A", "?", ".", "nan", "NULL")),
    ],
)
def test_ordinary_files_read_as_the_clean_one(load, content):
    frame = load(content).frame
    assert list(frame) == ["dose", "site"]
    np.testing.assert_array_equal(frame["dose"], [1.5, 1200.25, np.nan])
    assert frame["site"].tolist() == ["Zürich", "Bern", "Bern"]


def test_one_column_with_decimal_commas(load):
    assert load("dose\n1,5\n2\n3,25\n").frame["dose"].tolist() == [1.5, 2, 3.25]


def test_spellings_are_merged_with_a_note(load):
    table = load("x,site\n1,New York\n2,new  york\n3,New York\n")
    assert set(table.frame["site"]) == {"New York"}
    assert "'new  york' was read as 'New York'" in table.notes[0]


def test_one_word_in_two_unicode_forms_is_one_category(load):
    assert load("x,site\n1,Z\u00fcrich\n2,Zu\u0308rich\n").frame["site"].nunique() == 1


def test_options_settle_what_is_ambiguous(load):
    assert load("a;b\n1,234;1\n", decimal=",").frame["a"][0] == 1.234
    assert load("a;b\n1,234;1\n", decimal=".").frame["a"][0] == 1234
    assert load("1,2\n3,4\n", header=False).frame.to_dict("list") == {"x1": [1, 3], "x2": [2, 4]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of data"),
        ("a,b\n1,2\n\n3,4,5\n6,7\n", "Row 2 of .* has 3 cells, but the header has 2"),
        ('a,b\n1,2\n3,"x\n4,y\n', "Row 2 of .* quote that is not closed"),
        ("a,a\n1,2\n", "'a' more than once"),
        ("1,2\n3,4\n", "--no-header"),
        ("a;b\n1,234;1\n", "--decimal"),
        (b"\x7fELF\x00\x00" + bytes(range(256)), "not a text file"),
    ],
)
def test_bad_files(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)
