"""Wide pools, and the other slow paths: python benchmarks/wide.py DATA_FOLDER [part ...]."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from harness import Report, embeddings, logistic_pool, one_pass, peak_bytes, timed

import cvxbmal as bm


def greedy(X: np.ndarray, n: int, ridge: float) -> list[int]:
    """Plain greedy selection for D: pivoted Cholesky on the Gram matrix."""
    left, columns, rows = np.vecdot(X, X), np.zeros((n, len(X))), []
    for j in range(n):
        rows.append(best := int(left.argmax()))
        columns[j] = (X @ X[best] - columns[:j, best] @ columns[:j]) / np.sqrt(left[best] + ridge)
        left -= columns[j] ** 2
        left[best] = -np.inf
    return rows


def beside_greedy(X: np.ndarray, chosen: bm.Selection, ridge: float) -> float:
    def log_det(rows: np.ndarray) -> float:
        return np.linalg.slogdet(rows @ rows.T / ridge + np.eye(len(rows)))[1]

    return np.exp((log_det(X[chosen.indices]) - log_det(X[greedy(X, len(chosen.indices), ridge)])) / X.shape[1])


def passes(report: Report) -> None:
    for name, X, n, criterion, ridge, most, least in (
        ("N = 1e5, k = 200", logistic_pool(10**5, 200), 1000, "D", None, 12, 0),
        ("Embeddings", embeddings(), 256, "D", 0.01, 30, 0.75),
        ("Embeddings", embeddings(), 256, "I", 0.01, None, 0.6),
    ):
        unit, (seconds, chosen) = (
            timed(partial(one_pass, X))[0],
            timed(partial(bm.select, X, n, criterion, prior=ridge), 3 if most else 1),
        )
        measured = (
            f"{seconds:.2f} s, {seconds / unit:.1f} passes, certified {chosen.efficiency:.4f}, value {chosen.value:.6g}"
        )
        measured += (
            f", {beside_greedy(X, chosen, ridge):.4f} of greedy's precision" if ridge and criterion == "D" else ""
        )
        target = ", ".join([f"{most} passes"] * bool(most) + [str(least)] * bool(least))
        met = seconds <= (most or np.inf) * unit and chosen.efficiency >= least
        report.row(f"{name}, n = {n}, {criterion}", measured, target, met)


def certificates(report: Report) -> None:
    X = embeddings(4000, 128)
    for criterion, n, ridge in (("I", 30, 0.01), ("I", 80, 0.01), ("I", 30, 0.3), ("A", 30, 0.01), ("A", 80, 0.01)):
        seconds, chosen = timed(partial(bm.select, X, n, criterion, prior=ridge), 1)
        usual = chosen.relaxation.bound / chosen.value
        measured = f"{seconds:.2f} s, certified {chosen.efficiency:.3f}, where the usual bound gives {usual:.3f}"
        name = f"Embeddings, 4,000 × 128, n = {n}, ridge {ridge}, {criterion}"
        report.row(name, measured, "0.6", chosen.efficiency >= 0.6)


def wheat(report: Report) -> None:
    X = pd.read_csv(Path(sys.argv[1]) / "wheat.csv.gz").iloc[:, -1279:].to_numpy(dtype=float)
    X -= X.mean(axis=0)
    X /= np.sqrt(np.square(X).sum(axis=1).mean())
    for criterion, least in (("D", 0.998), ("I", 0)):
        seconds, chosen = timed(partial(bm.select, X, 100, criterion, prior=1.0), 3)
        measured = f"{seconds:.2f} s, certified {chosen.efficiency:.4f}, value {chosen.value:.6g}"
        met = seconds <= 1.5 and chosen.efficiency >= least
        report.row(f"wheat, 599 × 1,279, n = 100, {criterion}", measured, "1.5 s" + f", {least}" * bool(least), met)


def markers(report: Report) -> None:
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.05, 0.5, 10_000), (2000, 10_000)).astype(float)
    X -= X.mean(axis=0)
    X /= np.sqrt(np.square(X).sum(axis=1).mean())
    _with_memory(report, "2,000 × 10,000, n = 200, D", X, 200, 15, 2**30 - X.nbytes)


def sparse(report: Report) -> None:
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(10**5, 2000, 0.01, "csr", random_state=rng, data_rvs=rng.standard_normal)
    _with_memory(report, "Sparse, 1e5 × 2,000 at 1%, n = 500, D", X, 500, np.inf, 8e8)


def _with_memory(report: Report, name: str, X: np.ndarray, n: int, most_seconds: float, most_bytes: float) -> None:
    found = []
    seconds, peak = timed(partial(peak_bytes, lambda: found.append(bm.select(X, n, prior=1.0))), 1)
    measured = f"{seconds:.1f} s, {peak / 1e6:.0f} MB beside the pool, certified {found[0].efficiency:.4f}"
    target = f"{most_seconds} s, " * (most_seconds < np.inf) + f"{most_bytes / 1e6:.0f} MB"
    report.row(name, measured, target, seconds <= most_seconds and peak <= most_bytes)


def kinked(report: Report) -> None:
    seconds, chosen = timed(partial(bm.select, np.random.default_rng(0).standard_normal((20_000, 40)), 500, "E"), 1)
    measured = f"{seconds:.1f} s, certified {chosen.efficiency:.4f}, value {chosen.value:.6g}"
    report.row("N = 2e4, k = 40, n = 500, E", measured, "3.2 s, 0.89", seconds <= 3.2 and chosen.efficiency >= 0.89)


def classifiers(report: Report) -> None:
    from skactiveml.pool import RandomSampling, TypiClust
    from sklearn import datasets
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import train_test_split
    from sklearn.preprocessing import scale

    from cvxbmal.activeml import OptimalBatch

    means = []
    for name in ("iris", "wine", "breast_cancer", "digits"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        scores = []
        for seed in range(6):
            pool, test, labels, truth = train_test_split(scale(X), y, test_size=0.3, random_state=seed)
            for n in (10, 20, 50):
                for strategy in (OptimalBatch, TypiClust, RandomSampling):
                    rows = strategy(random_state=seed).query(pool, np.full(len(pool), np.nan), batch_size=n)
                    varied = len(set(labels[rows])) > 1
                    guess = (
                        LogisticRegression(max_iter=1000).fit(pool[rows], labels[rows]).predict(test)
                        if varied
                        else labels[rows[0]]
                    )
                    scores.append(np.mean(guess == truth))
        means.append(found := np.reshape(scores, (-1, 3)).mean(axis=0))
        report.row(
            f"`OptimalBatch` on {name}",
            "{:.3f}; TypiClust {:.3f}, random {:.3f}".format(*found),
            "above random",
            found[0] > found[2],
        )
    found = np.mean(means, axis=0)
    report.row(
        "Their mean", "{:.3f}; TypiClust {:.3f}, random {:.3f}".format(*found), "TypiClust's", found[0] >= found[1]
    )


if __name__ == "__main__":
    report = Report()
    for part in (passes, certificates, wheat, markers, sparse, kinked, classifiers):
        if part.__name__ in sys.argv or not sys.argv[2:]:
            part(report)
    report.exit()
