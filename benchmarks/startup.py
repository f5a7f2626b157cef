"""Time the command's start beside `import pandas`: python benchmarks/startup.py (under a minute)."""

import subprocess
import sys
import tempfile
from pathlib import Path

from harness import Report, timed


def seconds(*arguments: object) -> float:
    return timed(lambda: subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True), 7)[0]


if __name__ == "__main__":
    report, unit = Report(), seconds("-c", "import pandas")
    for words in (["--version"], ["--help"], ["select", "--help"]):
        took = seconds("-m", "cvxbmal", *words)
        report.row(f"`{' '.join(words)}`", f"{took:.2f} s, {took / unit:.2f} times `import pandas`", "1", took <= unit)
    with tempfile.TemporaryDirectory() as folder:
        (table := Path(folder, "t.csv")).write_text("x,z\n" + "".join(f"{j % 7},{j % 5}\n" for j in range(100)))
        took = seconds("-m", "cvxbmal", "select", table, "-n", 9)
        report.row("`select` on 100 rows", f"{took:.2f} s, {took / unit:.2f} times `import pandas`")
    report.exit()
