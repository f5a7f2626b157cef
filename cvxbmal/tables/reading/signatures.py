"""Telling a file's format from its first bytes.

A header may start with any letters, PAR1 included. So the signature of a binary format counts only among bytes that
text does not have, and that of a textual format is long enough not to be a column's name.
"""

import re

from cvxbmal.core.errors import InputError

START_BYTES = 512
TEXT, WORKBOOK, PARQUET, ZIP = "text", "a workbook", "Parquet", "a zip archive"
JSON_ADVICE = "JSON, of which only one object to a line is read", "save it as JSON lines or CSV"

_CONTROL_BYTE = re.compile(rb"[\0-\x08\x0e-\x19]")
_LEAD = rb"(\xef\xbb\xbf)?\s*"
_REMARKS = rb"((//|#|```)[^\r\n]*[\r\n]+)*"
_CSV = "save it as CSV or Parquet"
_R_ADVICE = "R data (RDS or RData)", "save it with write.csv"

# A format that is read has a name. One that is not has a description and a remedy.
_Signatures = dict[bytes, str | tuple[str, str]]
_TEXTUAL: _Signatures = {
    rb"<stata_dta><header>": "Stata data",
    rb"HEADER RECORD\*+LIBRARY": "a SAS transport file",
    rb"\$FL[23]@\(#\)": "SPSS data",
    _LEAD + _REMARKS + rb'\{[ \t]*"[^"\n]*"[ \t]*:': "JSON lines",
    _LEAD + rb'(\[\s*(\[\s*([-\d"\[\]]|true|false|null)|\{\s*["}])|\{\s*\n\s*")': JSON_ADVICE,
    rb"HEADER RECORD\*+LIBV8": ("a SAS transport file of version 8, and only version 5 is read", _CSV),
    rb"(\*\*COMPRESSED\*\* ){2}": ("a SAS CPORT file", "export it with the XPORT engine, or as CSV"),
    rb"RDA\d\nA\n\d\n\d{6}\n": _R_ADVICE,
    rb"%PDF-\d\.\d\s": ("a PDF document", "copy its table into a spreadsheet"),
    _LEAD + rb"(?i:<(\?xml\s|!doctype\s|(html|table)(\s+[\w:]+=|>\s*<)))": (
        "XML or HTML",
        "open it in a spreadsheet, and save it as CSV",
    ),
    rb"(?i:(%[^\n]*\n|\s)*@relation\s[^\n]*\n\s*[@%])": ("an ARFF file", _CSV),
}
_BINARY: _Signatures = {
    rb"PAR1": PARQUET,
    rb"PK(\x03\x04|\x05\x06)": ZIP,
    rb"\xd0\xcf\x11\xe0": WORKBOOK,
    rb"\x93NUMPY": "a NumPy array",
    rb"ARROW1\0|FEA1|\xff\xff\xff\xff": "Feather",
    rb"[\x6c-\x73][\x01\x02]\x01\x00": "Stata data",
    rb"\$FL[23]": "SPSS data",
    rb"\0{12}\xc2\xea\x81\x60": ("a SAS data set (sas7bdat)", "export it as a transport file or CSV"),
    rb"(RD[XB]\d\n)?[XB]\n\0\0\0": _R_ADVICE,
    rb"MATLAB \d": ("a MATLAB file", "save it with writetable"),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("an HDF5 or netCDF file", _CSV),
    rb"SQLite format 3\0": ("an SQLite database", "export the table as CSV"),
    rb".{8}DUCK..\0\0": ("a DuckDB database", "export the table as Parquet"),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", "export the table as CSV"),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run code", _CSV),
    rb"ORC[\0-\x20\x80-\xff]": ("an ORC file", _CSV),
    rb"Obj\x01": ("an Avro file", _CSV),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", "give the path of a table"),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\0|  \0)": ("a 7z, rar or tar archive", "unpack it first"),
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": ("compressed by Zstandard or LZ4", "unpack it first"),
}


def format_of(start: bytes, name: str) -> str:
    """Return the name of the format, or refuse one that is known but not read."""
    signatures = _TEXTUAL | _BINARY if _CONTROL_BYTE.search(start) else _TEXTUAL
    found = next((kind for magic, kind in signatures.items() if re.match(magic, start, re.DOTALL)), TEXT)
    if not isinstance(found, str):
        raise not_read(name, *found)
    return found


def not_read(name: str, what: str, remedy: str) -> InputError:
    return InputError(f"{name} is {what}: {remedy}.")
