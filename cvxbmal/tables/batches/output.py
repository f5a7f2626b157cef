"""Writing a file whole or not at all."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from cvxbmal.core.errors import InputError


def check_destination(path: Path, inputs: Iterable[Path], force: bool) -> None:
    """Refuse a destination that would lose data. Call it before long work, to fail early."""
    if str(path) == "-":
        raise InputError("A file cannot be written to standard output: give it a name, or use --json.")
    try:
        exists = path.resolve().exists() or path.exists()
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {getattr(error, 'strerror', error)}. Choose another name.") from None
    if any(source.is_dir() and source.resolve() in path.resolve().parents for source in inputs):
        raise InputError(f"{path} is inside an input, and would become a part of it: choose another folder.")
    if exists:
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is an input, and inputs are never written to: choose another name.")
        if not path.is_file():
            raise InputError(f"{path} is not a regular file: give a file name to write to.")
        if not force:
            raise InputError(_exists(path))
    elif not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")


def write_whole(path: Path, content: bytes, force: bool) -> None:
    with whole_file(path, force) as file:
        file.write(content)


@contextlib.contextmanager
def whole_file(path: Path, force: bool) -> Iterator[BinaryIO]:
    """Yield a file beside the destination, and move it into place if all goes well."""
    final = path.resolve()
    partial = final.with_name(f".cvxbmal-{uuid.uuid4().hex}.tmp")
    try:
        old = final.stat() if final.exists() else None
        # It is private until it has the mode of the file that it replaces.
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with contextlib.suppress(OSError, AttributeError):
                os.chown(partial, old.st_uid, old.st_gid)
            partial.chmod(stat.S_IMODE(old.st_mode))
        if not force and final.exists():  # it appeared while the work ran
            raise InputError(_exists(path))
        partial.replace(final)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        partial.unlink(missing_ok=True)


def _exists(path: Path) -> str:
    return f"{path} already exists and may hold labels: choose another name, or pass --force to replace it."
