"""Time pools on disk and on a cluster: python benchmarks/large.py [parquet] [csv] [shapes] [cluster]

It needs cvxbmal[dask], Linux, 5 GB of temporary disk, and about ten minutes. Files are read from the page cache.
"""

import contextlib
import gzip
import importlib
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
from harness import Report, timed

import cvxbmal as bm
from cvxbmal.cli.main import main


def million(seed: int, category: bool = True) -> pa.Table:
    """Nine numbers and a category, or else ten numbers."""
    rng = np.random.default_rng(seed)
    columns = {f"x{j}": column for j, column in enumerate(rng.standard_normal((10 - category, 10**6)))}
    sites = pa.array(["north", "south", "east", "west", "centre"]).take(rng.integers(5, size=10**6))
    return pa.table(columns | {"site": sites} if category else columns)


def written(path: Path, millions: int, category: bool = True) -> Path:
    kind = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with kind(path, million(0, category).schema) as writer:
        for seed in range(millions):
            writer.write_table(million(seed, category))
    return path


def peak_megabytes() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def fresh(how: str, path: Path, repeats: int = 3) -> dict[str, float]:
    """Return the median run of `run_here`, each in a fresh process."""
    os.sync()  # or the writing of the file would take a share of the cores
    arguments = [sys.executable, __file__, "--run", how, path]
    runs = [json.loads(subprocess.check_output(arguments)) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]


def run_here(how: str, path: str) -> None:
    """Time the whole "command", or else a study with this formula, from the end of the imports."""
    importlib.import_module("cvxbmal.cli.select")  # which the command loads only once it is called
    if how not in ("command", "."):
        importlib.import_module("formulaic")
    start = time.perf_counter()
    if how == "command":
        with contextlib.redirect_stdout(io.StringIO()) as shown:
            main(["select", path, "-n", "1000", "-o", f"{path}.batch.csv", "--force", "--json"])
        efficiency = json.loads(shown.getvalue())["efficiency"]
    else:
        warnings.simplefilter("ignore", bm.StudyWarning)
        efficiency = bm.Study(path, how).select(1000).efficiency
    print(json.dumps({"seconds": time.perf_counter() - start, "peak": peak_megabytes(), "efficiency": efficiency}))


def bare_read(path: Path) -> tuple[float, str]:
    """Return the seconds of a bare read, and its name."""
    if ".csv" in path.suffixes:
        return timed(lambda: len(pd.read_csv(path)), 3)[0], "times `pandas.read_csv`"
    if path.suffix == ".feather":
        return timed(lambda: len(pyarrow.feather.read_table(path)))[0], "bare reads"
    with pyarrow.parquet.ParquetFile(path) as file:
        return timed(lambda: sum(len(file.read_row_group(j)) for j in range(file.num_row_groups)))[0], "bare reads"


def compare(report: Report, path: Path, *cases: tuple[str, str, float | None]) -> None:
    """Each case has a title, how it is run, and any target for its time in bare reads."""
    bare, unit = bare_read(path)
    for title, how, most in cases:
        run = fresh(how, path)
        ratio, sound = run["seconds"] / bare, run["peak"] < 1024 and run["efficiency"] >= 0.9999
        measured = f"{run['seconds']:.1f} s, {ratio:.1f} {unit}, peak {run['peak']:.0f} MiB"
        target = () if most is None else (f"{most}, 1 GiB, 0.9999", ratio <= most and sound)
        report.row(title, f"{measured}, efficiency {run['efficiency']:.6f}", *target)
    path.unlink()


def parquet(report: Report, folder: Path) -> None:
    cases = ("Parquet, 8e6 rows, `Study`", ".", 4), ("The same, `select -o`", "command", None)
    compare(report, written(folder / "t.parquet", 8), *cases)
    path = written(folder / "t.parquet", 30, category=False)
    compare(report, path, ("Parquet, 3e7 rows of ten numbers, `select -o`", "command", 6))


def csv(report: Report, folder: Path) -> None:
    cases = ("CSV, 8e6 rows, `Study`", ".", 2), ("The same, `select -o`", "command", None)
    compare(report, written(folder / "t.csv", 8), *cases)
    compare(report, written(folder / "t.csv", 1, False), ("CSV, 1e6 rows of ten numbers, `select -o`", "command", 3))


def shapes(report: Report, folder: Path) -> None:
    """Other ways to store and to model four million rows."""
    table, path = pa.concat_tables(map(million, range(4))), folder / "t.parquet"
    blank = np.random.default_rng(0).random((9, len(table))) < 0.01
    gaps = {f"x{j}": pa.array(table[j].to_numpy(), mask=mask) for j, mask in enumerate(blank)}
    for title, rows, options in (
        ("in one row group", table, {"row_group_size": len(table)}),
        ("in 400 row groups", table, {"row_group_size": 10_000}),
        ("with no dictionaries", table, {"use_dictionary": False}),
        ("in Zstandard", table, {"compression": "zstd"}),
        ("sorted by the category", table.sort_by("site"), {}),
        ("with 1% of numbers missing", pa.table(gaps | {"site": table["site"]}), {}),
    ):
        pyarrow.parquet.write_table(rows, path, **options)
        compare(report, path, (f"Parquet, 4e6 rows, {title}", ".", None))
    pyarrow.parquet.write_table(table, path)
    formula = "scale(x0) * C(site) + I(x1**2) + x2 + x3"
    compare(report, path, (f"Parquet, 4e6 rows, `{formula}`", formula, None))
    pyarrow.feather.write_feather(table, path := folder / "t.feather")
    compare(report, path, ("Feather, 4e6 rows", ".", None))
    with gzip.open(path := folder / "t.csv.gz", "wb", 1) as file:
        pyarrow.csv.write_csv(million(0), file)
    compare(report, path, ("CSV in gzip, 1e6 rows", ".", None))


def cluster(report: Report, _: Path) -> None:
    import dask.array
    import distributed

    peaks = {}
    for workers, n_rows in ((1, 10**8), (2, 10**8), (2, 10**9)):
        with distributed.Client(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as client:
            pool = dask.array.random.default_rng(0).standard_normal((n_rows, 10), chunks=(10**6, 10))
            generating = timed(lambda pool=pool: pool[: 10**7].sum().compute(), 3)[0] * n_rows / 10**7
            seconds, chosen = timed(lambda pool=pool: bm.select(pool, 1000), 1)
            peaks[n_rows] = max(client.run(peak_megabytes).values())
        report.row(
            f"{n_rows:.0e} generated rows by 10, Dask workers: {workers}",
            f"{seconds:.0f} s, {seconds / generating:.1f} times generating them, efficiency {chosen.efficiency:.6f}, "
            f"peak {peaks[n_rows]:.0f} MiB a worker",
            *(("memory as at 1e8", peaks[n_rows] < 1.2 * peaks[10**8]) if n_rows == 10**9 else ()),
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run_here(*sys.argv[2:])
        sys.exit()
    report = Report()
    with tempfile.TemporaryDirectory() as name:
        for case in (parquet, csv, shapes, cluster):
            if case.__name__ in sys.argv or len(sys.argv) == 1:
                case(report, Path(name))
    report.exit()
