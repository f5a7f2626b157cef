"""The paper's bootstrap: how well each way of choosing rows recovers the fit to a whole labelled table."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxbmal.core.arrays import Floats, Ints, whole_number
from cvxbmal.core.criteria.kiefer import parse_criterion
from cvxbmal.core.errors import ConvergenceWarning, InputError, announce, counted
from cvxbmal.core.monitor import Monitor, Report
from cvxbmal.core.pools.pool import Pool
from cvxbmal.core.threads import single_threaded_blas
from cvxbmal.progress import running
from cvxbmal.study.estimation.diagnostics import ALARM_LEVEL
from cvxbmal.study.estimation.inference import infer
from cvxbmal.study.fitting.likelihood import NoEstimateError
from cvxbmal.study.fitting.model import Model
from cvxbmal.study.fitting.targets import wanted_parameters
from cvxbmal.study.matrix.model_matrix import ModelMatrix
from cvxbmal.study.sample.assistant import Assistant
from cvxbmal.study.sample.responses import checked_levels
from cvxbmal.study.sample.sample import Sample
from cvxbmal.study.sample.settings import Settings
from cvxbmal.study.sample.sources import table_from
from cvxbmal.study.selection.batch import draw_of
from cvxbmal.study.selection.choosing import choose
from cvxbmal.study.selection.planning import plan_for
from cvxbmal.study.selection.request import Request
from cvxbmal.tables.frames import table_of

_TOL = 5e-3  # a closer optimum would not show in the ratios


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Errors about the fit to the whole table, on standardised terms. It prints as its summary.

    Each ratio is over a random sample's of the same size. Each `_error` column is a Monte Carlo standard error.

    Attributes:
        summary: A row for each n, pilot and method, with `mse_ratio` (total mean squared error), `variance_ratio`
            (the same without the bias), `coverage` (of 95% intervals), `alarms` (how often `fit` warned of
            disagreement), `penalized` (how often it needed a penalty) and `replicates` (those that gave a fit).
        terms: The ratios and coverage of each term.
    """

    summary: pd.DataFrame
    terms: pd.DataFrame

    def __repr__(self) -> str:
        shown = self.summary[["n", "pilot", "method"]].copy()
        for name in ("mse_ratio", "variance_ratio", "coverage"):
            pairs = zip(self.summary[name], self.summary[f"{name}_error"], strict=True)
            shown[name] = [f"{value:.3f} ± {error:.3f}" for value, error in pairs]
        return shown.join(self.summary[["alarms", "penalized", "replicates"]]).to_string(
            index=False, na_rep="", float_format="{:.2f}".format
        )


@dataclass(frozen=True)
class Bootstrap:
    """The settings of an evaluation."""

    sizes: Sequence[int]
    pilots: Sequence[float]
    criterion: str | float
    replicates: int
    simulated: bool
    seed: int
    workers: int | None

    def __post_init__(self) -> None:
        parse_criterion(self.criterion)
        whole_number(self.replicates, "replicates", 2), whole_number(self.seed, "seed", 0)
        whole_number(1 if self.workers is None else self.workers, "workers", 1)
        for n, pilot in itertools.product(self.sizes, self.pilots):
            if not 0 < round(whole_number(n, "n", 2) * pilot) < n:
                raise InputError(f"pilot is the share of the n={n} rows drawn at random, such as 0.3, not {pilot!r}.")


def evaluate(
    table: Any,
    formula: str,
    n: int | Sequence[int],
    family: str = "linear",
    *,
    link: str | None = None,
    levels: Sequence[object] | None = None,
    exclude: str | Sequence[str] = (),
    assist: str | Sequence[str] | None = None,
    about: str = "population",
    costly: str | Sequence[str] | None = None,
    cluster: str | None = None,
    probabilities: str | None = None,
    criterion: str | float = "A",
    pilot: float | Sequence[float] = 0.3,
    replicates: int = 200,
    simulate: bool = False,
    seed: int = 0,
    workers: int | None = None,
    progress: bool | Report = False,
) -> Evaluation:
    """Compare optimal, robust and random samples of n rows, on resamples of a table that is fully labelled.

    The table and model are given as to `Study`.

    Args:
        assist: As for `Study`. It adds the method "assisted". Samples are then drawn from the table itself, since
            the copies of a row in a resample would flatter the learner.
        about: As for `Study`. With "table", samples are likewise drawn from the table itself.
        costly: As for `Study`. Those columns are hidden until a row is chosen, and samples are drawn from the table
            itself. The random sample is fitted alone, and there is no optimal one.
        cluster: As for `Study`. Whole clusters are resampled.
        probabilities: As for `Study`. The labelled rows are resampled by their weights.
        n: The size of the pilot and the batch together, or several sizes.
        pilot: The pilot's share of n, or several shares.
        simulate: Whether to draw the responses from the fitted model, which makes the model exactly right.
        workers: How many processes to use. By default, one for each core. The result does not depend on it.
    """
    settings = Bootstrap(np.ravel(n).tolist(), np.ravel(pilot).tolist(), criterion, replicates, simulate, seed, workers)
    study = Settings.of(
        formula,
        family,
        link=link,
        levels=levels,
        exclude=exclude,
        assist=assist,
        about=about,
        costly=costly,
        cluster=cluster,
        probabilities=probabilities,
    )
    with running(None, progress) as monitor:
        sample = Sample.of(table_from(table, monitor), study, monitor)
        result, notes = run_bootstrap(sample, settings, monitor)
    announce([*sample.notes, *notes])
    return result


def run_bootstrap(sample: Sample, settings: Bootstrap, monitor: Monitor) -> tuple[Evaluation, list[str]]:
    size = len(sample.labelled.rows)
    if not size:
        raise InputError("An evaluation needs a labelled table: name its response column on the left of ~.")
    if max(settings.sizes) >= size:
        raise InputError(f"n must be less than the table's {counted(size, 'labelled row')}: choose a smaller one.")
    notes = [f"Left out {counted(sample.n_unlabelled, 'row')} with no response."] if sample.n_unlabelled else []
    if settings.simulated and (
        sample.assistant is not None or sample.costly is not None or sample.clusters is not None
    ):
        raise InputError(
            "Simulated responses take no account of assist, costly or cluster: leave out one or the other."
        )
    weights = None if all(each.is_even for each in sample.rounds) else 1 / sample.labelled.chances
    if weights is not None and (not _is_resampled(sample) or sample.clusters is not None):
        notes.append("The labelled rows were taken as a table of their own, without their probabilities.")
        sample, weights = replace(sample, rounds=(sample.labelled,)), None
    y, levels = sample.coded
    listed, keep_case = checked_levels(levels, sample.response.name) if len(levels) > 1 else (None, False)
    if sample.response.name == "mean" and len(levels) == 2:  # the second share says all that the first does
        sample = replace(sample, response=replace(sample.response, levels=listed))
    truth = infer(replace(sample, assistant=None, costly=None, clusters=None), monitor).estimate.model
    response = replace(sample.response, levels=listed, column=None, transform=None, first_row=0, keep_case=keep_case)
    blank = Sample(
        sample.settings, None, replace(sample.matrix, pool=Pool(sample.labelled.X), missing=np.arange(0)), response
    )
    blank = replace(blank, clusters=None if sample.clusters is None else sample.clusters[sample.labelled.rows])
    if (assistant := sample.assistant) is not None:
        frame = assistant.take(sample.labelled.rows).reset_index(drop=True)
        blank = replace(blank, assistant=Assistant(table_of(frame), assistant.names))

    groups = np.array_split(np.arange(settings.replicates), min(settings.replicates, 100))
    import joblib  # every command loads this module, and only this needs joblib

    source = _Source(blank, y, truth, weights, *_two_phase(sample))
    jobs = (joblib.delayed(_replicates)(source, settings, group.tolist()) for group in groups)
    results: list[Floats] = []
    for part in joblib.Parallel(settings.workers or -1, return_as="generator")(jobs):
        results += part
        monitor.report("Resampling", len(results) / settings.replicates)
    names = [truth.names[j] for j in wanted_parameters(sample.matrix, truth, None)]
    return _summarised(np.array(results), settings, names, source.methods), notes


@dataclass(frozen=True)
class _Source:
    """The labelled rows, to be drawn from.

    Attributes:
        blank: Their study, with no labels, and with every predictor known.
        weights: How many rows each stands for, unless that is the same.
        two_phase: Their study with the costly predictors hidden, if there are any. Those are its `labels`.
    """

    blank: Sample
    y: Floats
    truth: Model
    weights: Floats | None
    two_phase: Sample | None
    labels: pd.DataFrame | None

    @property
    def methods(self) -> list[str]:
        """A mean's batches are always random, and so are those for costly predictors."""
        has_optimal = self.blank.response.name != "mean" and self.two_phase is None
        return ["random", *["optimal"] * has_optimal, "robust", *["assisted"] * (self.blank.assistant is not None)]

    def rows(self, rng: np.random.Generator) -> tuple[Ints, Ints | None]:
        """Return the rows of one resampled table, and their clusters."""
        size, clusters = len(self.y), self.blank.clusters
        rows = rng.integers(0, size, size)
        if self.two_phase is not None or not _is_resampled(self.blank):
            return np.arange(size), clusters
        if clusters is None:
            return rows if self.weights is None else rng.choice(size, size, p=self.weights / self.weights.sum()), None
        members = list(pd.Series(clusters).groupby(clusters).indices.values())
        drawn = [members[j] for j in rng.integers(0, len(members), len(members))]
        return np.concatenate(drawn), np.repeat(np.arange(len(drawn)), list(map(len, drawn)))


def _is_resampled(sample: Sample) -> bool:
    return sample.assistant is None and sample.costly is None and not sample.is_about_table


def _two_phase(sample: Sample) -> tuple[Sample | None, pd.DataFrame | None]:
    """Return the study of the labelled rows with what is costly taken out, and what that was."""
    if sample.costly is None or sample.table is None:
        return None, None
    rows, settings = sample.labelled.rows, replace(sample.settings, probabilities=None)
    labels = sample.costly.typed(rows).assign(
        **dict.fromkeys(sample.costly.wanted[len(sample.costly.names) :], sample.labelled.values)
    )
    known = sample.table.take(rows, sample.known_columns).reset_index(drop=True)
    return Sample.of(table_of(known), settings, Monitor()), labels


def _replicates(source: _Source, settings: Bootstrap, numbers: list[int]) -> list[Floats]:
    with single_threaded_blas(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return [_replicate(source, settings, np.random.default_rng([settings.seed, j])) for j in numbers]


def _replicate(source: _Source, settings: Bootstrap, rng: np.random.Generator) -> Floats:
    """Return the result of `_judged` for each size, pilot share and method, on one resampled table."""
    (rows, clusters), monitor, seed = source.rows(rng), Monitor(), int(rng.integers(2**32))
    blank, truth, X = source.blank, source.truth, source.blank.matrix.take(rows)
    y = truth.family.simulate(truth.theta, X, truth.dispersion, rng) if settings.simulated else source.y[rows]
    responses = np.array(blank.response.levels, dtype=object)[y.astype(np.intp)] if blank.response.levels else y
    start = replace(blank, matrix=replace(blank.matrix, pool=Pool(X)), assistant=None, clusters=clusters)

    def labelled(sample: Sample, kind: str, n: int) -> Sample:
        request = Request(min(n, sample.n_unlabelled), kind, settings.criterion, tol=_TOL, seed=seed)
        try:
            plan = None if kind == "pilot" else plan_for(sample, request, monitor)
        except NoEstimateError:  # a pilot with one class can only be followed by more of the same
            plan = None
        batch = choose(sample, plan, request).batch
        labels = (
            responses[batch.indices]
            if sample.costly is None or source.labels is None
            else source.labels.iloc[batch.indices]
        )
        return sample.with_labels(draw_of(batch), batch.indices, batch.probabilities, labels)

    results = []
    for n, share in itertools.product(settings.sizes, settings.pilots):
        size = round(n * share)
        first = labelled(start, "pilot", size)
        helped = (
            replace(first, assistant=blank.assistant)
            if source.two_phase is None
            else labelled(source.two_phase, "pilot", size)
        )
        ways = {
            "random": (first, "pilot"),
            "optimal": (first, "optimal"),
            "robust": (replace(helped, assistant=None), "robust"),
            "assisted": (helped, "robust"),
        }
        results.append([_judged(labelled(*ways[method], n - size), truth, blank.matrix) for method in source.methods])
    return np.array(results)


def _judged(sample: Sample, truth: Model, matrix: ModelMatrix) -> Floats:
    """Return, for each term: its standardised error, whether it is covered, the alarm, and the need of a penalty."""
    wanted = wanted_parameters(matrix, truth, None)
    for penalised in (False, True)[: 1 + truth.family.is_local]:
        try:
            found = infer(sample, Monitor(), penalised)
        except NoEstimateError:
            continue
        fit, model = found.fit, found.estimate.model
        if [model.names[j] for j in wanted_parameters(sample.matrix, model, None)] != [truth.names[j] for j in wanted]:
            break
        S = truth.family.parameter_map(matrix.standardiser)[np.ix_(wanted, wanted)]
        ends, true = fit.intervals().to_numpy()[wanted], truth.theta[wanted]
        alarm = np.nan if fit.disagreement is None else fit.disagreement < ALARM_LEVEL
        covered = (ends[:, 0] <= true) & (true <= ends[:, 1])
        return np.array(np.broadcast_arrays(S @ (model.theta[wanted] - true), covered, alarm, penalised))
    return np.full((4, len(wanted)), np.nan)


def _summarised(results: Floats, settings: Bootstrap, names: list[str], methods: list[str]) -> Evaluation:
    summary, terms = [], []
    for (n, pilot), cell in zip(
        itertools.product(settings.sizes, settings.pilots), results.swapaxes(0, 1), strict=True
    ):
        for method, found in zip(methods, cell.swapaxes(0, 1), strict=True):
            usable = np.isfinite(found[:, 0, 0] + cell[:, 0, 0, 0])
            if np.count_nonzero(usable) < 2:
                raise InputError(f"Hardly any {method} sample of n={n} rows could be fitted: choose a larger n.")
            (errors, covered, alarms, penalised), random = found[usable].swapaxes(0, 1), cell[usable, 0, 0]
            key, tested = {"n": n, "pilot": pilot, "method": method}, alarms[np.isfinite(alarms)]
            counts = {"alarms": tested.mean() if tested.size else np.nan, "penalized": penalised.mean()}
            summary.append(key | _figures(errors, random, covered) | counts | {"replicates": len(errors)})
            for j, name in enumerate(names):
                terms.append(key | {"term": name} | _figures(errors[:, [j]], random[:, [j]], covered[:, [j]]))
    return Evaluation(pd.DataFrame(summary), pd.DataFrame(terms))


def _figures(errors: Floats, random: Floats, covered: Floats) -> dict[str, Any]:
    """The replicates are paired, so a ratio's error is that of the mean of ours − ratio · theirs."""
    figures: dict[str, float] = {}
    root = np.sqrt(len(errors))
    for name, centred in (("mse_ratio", False), ("variance_ratio", True)):
        ours, theirs = (np.square(each - centred * each.mean(axis=0)).sum(axis=1) for each in (errors, random))
        ratio = ours.mean() / theirs.mean()
        figures |= {name: ratio, f"{name}_error": np.std(ours - ratio * theirs, ddof=1) / theirs.mean() / root}
    return figures | {"coverage": covered.mean(), "coverage_error": covered.mean(axis=1).std(ddof=1) / root}
