"""Time `select` against its targets: python benchmarks/speed.py (about a minute, and 1.5 GB)."""

from functools import partial

import numpy as np
from harness import Report, logistic_pool, one_pass, peak_bytes, timed

import cvxbmal as bm


def large_pools(report: Report) -> None:
    for n_rows, k, most_passes, least in ((10**7, 11, 3, 0.99995), (10**6, 50, 3, 0.997)):
        pool = logistic_pool(n_rows, k)
        for criterion in "DA":
            work = partial(bm.select, pool, 1000, criterion)
            unit, _ = timed(partial(one_pass, pool))
            seconds, chosen = timed(work)
            share = peak_bytes(work) / pool.nbytes
            report.row(
                f"N = {n_rows:,}, k = {k}, {criterion}",
                f"{seconds:.2f} s, {seconds / unit:.1f} passes, efficiency {chosen.efficiency:.6f}, "
                f"memory {share:.0%} of the pool",
                f"{most_passes} passes, {least}" + (", 25%" if k == 11 else ""),
                seconds <= most_passes * unit and chosen.efficiency >= least and (k > 11 or share < 0.25),
            )


def hard_cases(report: Report) -> None:
    pool = logistic_pool(10**5, 11)
    levels = np.indices((5,) * 8).reshape(8, -1)
    factorial = np.column_stack([np.ones(5**8), *(row == level for row in levels for level in range(1, 5))])
    for name, rows, n, criterion, most_seconds, least in (
        ("N = 100,000, k = 11, n = 20, D", pool, 20, "D", 2, 0.96),
        ("N = 100,000, k = 11, n = 20, A", pool, 20, "A", 2, 0.95),
        ("N = 100,000, k = 11, E", pool, 1000, "E", 10, 0.98),
        ("Eight five-level factors, n = 400, D", factorial, 400, "D", 10, 0.998),
    ):
        seconds, chosen = timed(partial(bm.select, rows, n, criterion), 3)
        report.row(
            name,
            f"{seconds:.2f} s, efficiency {chosen.efficiency:.6f}",
            f"{most_seconds} s, {least}",
            seconds <= most_seconds and chosen.efficiency >= least,
        )


def growth(report: Report) -> None:
    pool = logistic_pool(10**7, 11)
    for criterion in "DA":
        seconds = [timed(partial(bm.select, pool[: 10**e], 1000, criterion))[0] for e in range(4, 8)]
        report.row(
            f"N = 1e4, 1e5, 1e6, 1e7; k = 11, {criterion}",
            ", ".join(f"{each:.3f}" for each in seconds) + " s",
            "each at most 10 times the last",
            max(np.divide(seconds[1:], seconds[:-1])) <= 10,
        )
    pool = pool[: 10**6]
    ordered = pool[np.argsort(pool[:, 1] / pool[:, 0])]
    ratio = timed(partial(bm.select, ordered, 1000))[0] / timed(partial(bm.select, pool, 1000))[0]
    report.row("N = 1e6, sorted by a predictor, D", f"{ratio:.2f} times the shuffled time", "1.5", ratio <= 1.5)


if __name__ == "__main__":
    report = Report()
    large_pools(report)
    hard_cases(report)
    growth(report)
    report.exit()
