"""A table from whatever the user hands over."""

import os
from pathlib import Path
from typing import Any

from cvxbmal.core.monitor import Monitor
from cvxbmal.tables.files import open_table
from cvxbmal.tables.frames import table_of
from cvxbmal.tables.table import Table


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def table_from(source: Any, monitor: Monitor, **reading: Any) -> Table:
    """`source` is a frame, an array, or the path of a file, to which the options for `reading` apply."""
    return open_table(Path(source), monitor=monitor, **reading) if is_path(source) else table_of(source, monitor)
