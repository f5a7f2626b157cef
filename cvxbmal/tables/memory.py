"""How much memory this process may have."""

import contextlib
import math
import os
from functools import cache
from pathlib import Path, PurePosixPath

_SHARE = 0.25


def share_of_memory() -> float:
    """Return the most bytes that one table, or one matrix, may take."""
    return _SHARE * memory_limit()


@cache
def memory_limit(root: Path = Path("/")) -> float:
    """Return the machine's bytes, or fewer if a container or a batch system allows fewer. It is infinite if unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # a group with no limit has no file, or one that says "max"
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _limit_files(root: Path) -> list[Path]:
    """Return where Linux may state the limit of this process's control group, and of those that contain it."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return []
    files = []
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if not controllers or "memory" in controllers.split(","):
            folder, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            group = PurePosixPath(name.lstrip("/"))
            files += [root / "sys/fs/cgroup" / folder / each / file for each in (group, *group.parents)]
    return files
