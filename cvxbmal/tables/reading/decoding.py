"""A text file as chunks of UTF-8, whatever its encoding."""

import codecs
import itertools
import re
from collections.abc import Iterator

from cvxbmal.core.errors import InputError
from cvxbmal.core.monitor import Monitor
from cvxbmal.tables.reading.unpacking import Unpacked, is_compressed

CHUNK_BYTES = 1 << 23

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class NotUtf8Error(Exception):
    """The file has no mark of its encoding, and turned out not to be UTF-8."""


def utf8_chunks(file: Unpacked, encoding: str | None, monitor: Monitor) -> Iterator[bytes]:
    """Yield the text. A byte-order mark overrules `encoding`."""
    chunks = file.chunks(CHUNK_BYTES)
    first = next(chunks, (b"", 1.0))
    encoding = _marked_encoding(first[0][:4096], file.name) or encoding
    decoder = _decoder(encoding or "utf-8")
    try:
        for chunk, share in itertools.chain([first], chunks):
            if encoding is not None:
                chunk = decoder.decode(chunk).encode()
            elif not chunk.isascii() or decoder.getstate()[0]:
                decoder.decode(chunk)
            yield chunk
            monitor.report("Reading the table", share)
        decoder.decode(b"", final=True)
    except UnicodeError:
        if encoding is None:
            raise NotUtf8Error from None
        raise InputError(
            f"{file.name} is not valid {encoding}: pass another --encoding, or save it as UTF-8."
        ) from None


def is_verbatim(file: Unpacked, encoding: str | None) -> bool:
    """Whether `utf8_chunks` yields the very bytes that are stored."""
    with file.path.open("rb") as stream:
        return encoding is None and not is_compressed(file.path) and not _marked_encoding(stream.read(4096), file.name)


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)  # refuses the codecs that are not for text
        return codecs.getincrementaldecoder(encoding)()
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}: use a name such as utf-8, cp1250 or shift-jis.") from None


def _marked_encoding(head: bytes, name: str) -> str | None:
    marked = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None)
    if marked is not None or b"\0" not in head:
        return marked
    even, odd = head[::2].count(0), head[1::2].count(0)
    if even + odd < len(head) / 8 and not re.search(rb"[\x01-\x08\x0e-\x19]", head):  # a stray NUL in a cell
        return None
    if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 20:
        raise InputError(f"{name} is not a text file, or a table in a known format: save it as CSV.")
    return "utf-16-be" if even > odd else "utf-16-le"
