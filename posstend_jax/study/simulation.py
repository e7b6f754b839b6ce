"""The paper's simulation study: every method, on both populations, at seven sizes of rise."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool

from posstend_jax.charts.monitor import Generator, Monitor, Progress
from posstend_jax.simulation.batches import check_count
from posstend_jax.simulation.run_lengths import RunLengths, Watched
from posstend_jax.simulation.variants import watch_variants
from posstend_jax.study import metrics
from posstend_jax.study.methods import BUILDERS, METHODS
from posstend_jax.study.scenarios import (
    BASELINE,
    DELTAS,
    POPULATIONS,
    background_counts,
    paper_scenario,
)

ARL0 = 50
DEFAULT_METHODS = tuple(name for name in METHODS if name != "online")  # As first released.


class StudyRow(NamedTuple):
    """One method in one scenario. `_se` is a standard error, and NaN means that none applies.

    Attributes:
        arl0: The periods watched for each false alarm, over in-control tables of 11 monitored
            periods that played no part in setting `limit`. A chart that has not alarmed keeps its
            level into the next table, and all else starts afresh there.
        arl1: The delay, counted from 1 at period 16. A run with no alarm counts as 11.
        precision: Like `recall` and `f_measure`, of the 49 cells of highest evidence at the first
            alarm, over the runs that alarmed.
        smse: The root mean square error of the expected counts in the monitored periods.
        detected: The share of runs that alarmed.
    """

    method: str
    population: str
    delta: float
    arl0: float
    arl1: float
    precision: float
    recall: float
    f_measure: float
    smse: float
    arl0_se: float
    arl1_se: float
    precision_se: float
    recall_se: float
    f_measure_se: float
    smse_se: float
    detected: float
    limit: float
    replicates: int


class LargestRow(NamedTuple):
    """A `StudyRow`'s localisation again, by the paper's own rule: the 49 largest hot-spots.

    Only `paper` has these. A period may hold fewer than 49, so precision and recall can differ.
    """

    largest_precision: float
    largest_recall: float
    largest_f_measure: float
    largest_precision_se: float
    largest_recall_se: float
    largest_f_measure_se: float


@dataclass(frozen=True)
class RunLengthRow:
    """More of a `StudyRow`'s run lengths.

    Attributes:
        false_alarm: The chance of a false alarm in one table's 11 monitored periods, which unlike
            `arl0` rests on no convention.
        arl1_sd: The standard deviation of the delay, which the paper prints in brackets.
    """

    false_alarm: float
    false_alarm_se: float
    arl1_sd: float


@dataclass(frozen=True)
class Study:
    """What `run_study` returns.

    Attributes:
        rows: The rows of `study.csv`; `pandas.DataFrame(study.rows)` makes a table of them.
        planted: The cells raised in the first replicate, which every scenario shares.
        found: The cells reported in that replicate, by `(method, population, delta)`, for the
            methods that localise. There are none where it did not alarm.
        largest: The next columns of `study.csv`, for each of `rows`.
        run_lengths: Its last columns.
    """

    rows: tuple[StudyRow, ...]
    planted: Bool[np.ndarray, "49 10"]
    found: dict[tuple[str, str, float], Bool[np.ndarray, "49 10"]]
    largest: tuple[LargestRow, ...] = ()
    run_lengths: tuple[RunLengthRow, ...] = ()


@dataclass
class _Jobs:
    """Runs simulations one after another, and reports their progress as parts of one total."""

    total: int
    progress: Progress | None
    done: int = 0

    def watch(
        self, scenarios: Sequence[Partial], *arguments: Any, replicates: int, seed: int
    ) -> list[list[Watched]]:
        def report(done: int, _: int) -> None:
            if self.progress is not None:
                self.progress(self.done + len(scenarios) * done, self.total)

        options = {"replicates": replicates, "seed": seed, "progress": report}
        seen = watch_variants(scenarios, *arguments, room=len(DELTAS), baseline=BASELINE, **options)
        self.done += len(scenarios) * replicates
        return seen


def run_study(
    methods: Sequence[str] = DEFAULT_METHODS,
    *,
    monitors: Mapping[str, Monitor] | None = None,
    replicates: int = 1000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Study:
    """Calibrate each method to an ARL0 of 50 on each population, then measure it at each delta.

    Every method sees the same data.

    Args:
        methods: Names from `METHODS`. The default is all but "online".
        monitors: Your own monitors, by name, to run beside them.
        replicates: For each scenario. Each limit is set on 6 times as many, and checked on as
            many again.
        seed: The same seed gives the same study.
        progress: Called as `progress(done, total)`, in replicates.
    """
    check_count("replicates", replicates, 1)
    check_count("seed", seed, 0)
    builders = _builders(methods, monitors or {})
    each_population = 2 * _in_control_replicates(replicates) + len(DELTAS) * replicates
    jobs = _Jobs(len(POPULATIONS) * each_population, progress)
    results = [
        result
        for population in POPULATIONS
        for result in _measure(builders, population, replicates, seed, jobs)
    ]
    results.sort(key=lambda result: list(builders).index(result[0].method))
    found = {
        (row.method, row.population, row.delta): runs.summary.found[0] & ~runs.censored[0]
        for row, runs, _ in results
        if runs.summary.found is not None
    }
    rows, runs, more = zip(*results, strict=True)
    return Study(rows, runs[0].summary.planted[0], found, tuple(map(_largest_row, runs)), more)


def _in_control_replicates(replicates: int) -> int:
    """How many set a limit, and how many check it. 6,000 hold 1,200 alarms: an error of 2.9%."""
    return max(6 * replicates, 200)


def _builders(
    methods: Sequence[str], monitors: Mapping[str, Monitor]
) -> dict[str, Callable[[Generator, int], Monitor]]:
    names = [methods] if isinstance(methods, str) else list(methods)
    for name in names:
        if name not in BUILDERS:
            raise ValueError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
        if name in monitors:
            raise ValueError(
                f"{name!r} names both a method and one of your monitors; rename yours."
            )
    if not names and not monitors:
        raise ValueError("Name at least one method, or pass monitors.")
    own = {name: lambda *_, monitor=monitor: monitor for name, monitor in monitors.items()}
    return {name: BUILDERS[name] for name in names} | own


def _measure(
    builders: Mapping[str, Callable[[Generator, int], Monitor]],
    population: str,
    replicates: int,
    seed: int,
    jobs: _Jobs,
) -> Iterator[tuple[StudyRow, RunLengths, RunLengthRow]]:
    """Set each limit once, check it on fresh replicates, and measure the methods at each delta."""
    seeds = np.random.SeedSequence(seed).generate_state(4) // 2
    making, measuring, setting, checking = seeds.tolist()
    null, many = paper_scenario(population), _in_control_replicates(replicates)
    monitors = [build(null, making) for build in builders.values()]
    summarise = Partial(metrics.outcome, background_counts(population)[..., BASELINE:])
    (calibration,) = jobs.watch([null], monitors, None, summarise, replicates=many, seed=setting)
    limits = [watched.limit_for(ARL0).limit for watched in calibration]
    (checks,) = jobs.watch([null], monitors, None, summarise, replicates=many, seed=checking)
    quiet = [watched.in_control_runs(limit) for watched, limit in zip(checks, limits, strict=True)]
    false_alarms = {
        method: metrics.estimate(~watched.delays(limit).censored)
        for method, watched, limit in zip(builders, checks, limits, strict=True)
    }
    raised = [paper_scenario(population, delta) for delta in DELTAS]
    measured = jobs.watch(
        raised, monitors, limits, summarise, replicates=replicates, seed=measuring
    )
    for delta, seen in zip(DELTAS, measured, strict=True):
        for method, limit, check, watched in zip(builders, limits, quiet, seen, strict=True):
            runs = watched.delays(limit)
            figures = [metrics.Estimate(check.mean, check.standard_error), *_figures(runs)]
            means, errors = zip(*figures, strict=True)
            errors = [error if math.isfinite(error) else math.nan for error in errors]
            detected = float(np.mean(~runs.censored))
            row = (method, population, delta, *means, *errors, detected, limit, replicates)
            sd = float(runs.lengths.std(ddof=1)) if replicates > 1 else math.nan
            yield StudyRow._make(row), runs, RunLengthRow(*false_alarms[method], sd)


def _figures(runs: RunLengths) -> list[metrics.Estimate]:
    """ARL1, precision, recall, F-measure and SMSE."""
    smse = runs.summary.smse
    fitted = metrics.UNKNOWN if smse is None else metrics.estimate(smse)
    return [metrics.estimate(runs.lengths), *_located(runs, runs.summary.found), fitted]


def _largest_row(runs: RunLengths) -> LargestRow:
    means, errors = zip(*_located(runs, runs.summary.largest), strict=True)
    return LargestRow(*means, *errors)


def _located(runs: RunLengths, found: np.ndarray | None) -> Sequence[metrics.Estimate]:
    if found is None:
        return [metrics.UNKNOWN] * 3
    return metrics.localisation(runs.summary.planted[~runs.censored], found[~runs.censored])
