"""`fit -o` on ten million rows of Parquet, beside a bare read and write: python benchmarks/predictions.py."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from harness import Report

import cvxbmal as bm

N = 10**7
COPY = "import pyarrow.parquet as pq; pq.write_table(pq.read_table('t.parquet'), 'copy.parquet')"


def prepare() -> None:
    rng = np.random.default_rng(0)
    columns = {f"x{j}": rng.standard_normal(N) for j in range(5)}
    pq.write_table(pa.table(columns | {"site": pa.array(list("abcd")).take(rng.integers(4, size=N))}), "t.parquet")
    batch = bm.Study("t.parquet", "y ~ .", "logistic").pilot(1000)
    batch.save("b.csv")
    frame = bm.read_table("b.csv")
    frame.assign(y=frame["x0"] > rng.logistic(size=1000)).to_csv("b.csv", index=False)


def measured(*arguments: str) -> tuple[float, float]:
    """Return the seconds, and the peak memory in MiB, of a new process."""
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / 1024


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(prepare())
    report, script = Report(), os.path.abspath(__file__)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        measured(script, "--prepare")
        fit = ["-m", "cvxbmal", "fit", "t.parquet", "--labels", "b.csv"]
        bare, alone, (seconds, peak) = measured("-c", COPY)[0], measured(*fit)[0], measured(*fit, "-o", "p.parquet")
    figures = f"{seconds:.1f} s, {seconds / bare:.1f} times a copy, of which {(seconds - alone) / bare:.1f} predicts"
    report.row(
        "`fit -o`, N = 1e7", f"{figures}; peak {peak:.0f} MiB", "2 times, 1 GiB", seconds <= 2 * bare and peak <= 1024
    )
    report.exit()
