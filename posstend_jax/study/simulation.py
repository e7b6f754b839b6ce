"""The paper's simulation study: every method, on both populations, at seven sizes of rise."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool

from posstend_jax.charts.monitor import Generator, Monitor, Progress
from posstend_jax.simulation.batches import check_count
from posstend_jax.simulation.run_lengths import RunLengths, run_lengths
from posstend_jax.study import metrics
from posstend_jax.study.calibration import JobProgress, calibrate, in_control_replicates
from posstend_jax.study.methods import BUILDERS, METHODS
from posstend_jax.study.scenarios import (
    BASELINE,
    DELTAS,
    POPULATIONS,
    background_counts,
    paper_scenario,
)


class StudyRow(NamedTuple):
    """One method in one scenario. `_se` is a standard error, and NaN means that none applies.

    Attributes:
        arl0: Measured on in-control replicates that played no part in setting `limit`.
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


@dataclass(frozen=True)
class Study:
    """What `run_study` returns.

    Attributes:
        rows: The rows of `study.csv`; `pandas.DataFrame(study.rows)` makes a table of them.
        planted: The cells raised in the first replicate, which every scenario shares.
        found: The cells reported in that replicate, by `(method, population, delta)`, for the
            methods that localise. There are none where it did not alarm.
    """

    rows: tuple[StudyRow, ...]
    planted: Bool[np.ndarray, "49 10"]
    found: dict[tuple[str, str, float], Bool[np.ndarray, "49 10"]]


def run_study(
    methods: Sequence[str] = METHODS,
    *,
    monitors: Mapping[str, Monitor] | None = None,
    replicates: int = 1000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Study:
    """Calibrate each method to an ARL0 of 50 on each population, then measure it at each delta.

    Every method sees the same data.

    Args:
        methods: Names from `METHODS`.
        monitors: Your own monitors, by name, to run beside them.
        replicates: For each scenario. Each limit is set on 6 times as many, and checked on as
            many again.
        seed: The same seed gives the same study.
        progress: Called as `progress(done, total)`, in replicates.
    """
    check_count("replicates", replicates, 1)
    check_count("seed", seed, 0)
    builders = _builders(methods, monitors or {})
    each_chart = 2 * in_control_replicates(replicates) + len(DELTAS) * replicates
    jobs = JobProgress(len(builders) * len(POPULATIONS) * each_chart, progress)
    results = [
        scenario
        for method, build in builders.items()
        for population in POPULATIONS
        for scenario in _measure_method(method, build, population, replicates, seed, jobs)
    ]
    found = {
        (row.method, row.population, row.delta): runs.summary.found[0] & ~runs.censored[0]
        for row, runs in results
        if runs.summary.found is not None
    }
    return Study(tuple(row for row, _ in results), results[0][1].summary.planted[0], found)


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


def _measure_method(
    method: str,
    build: Callable[[Generator, int], Monitor],
    population: str,
    replicates: int,
    seed: int,
    jobs: JobProgress,
) -> list[tuple[StudyRow, RunLengths]]:
    making, measuring, *seeds = (np.random.SeedSequence(seed).generate_state(6) // 2).tolist()
    null = paper_scenario(population)
    monitor = build(null, making)
    limit, quiet = calibrate(null, monitor, in_control_replicates(replicates), seeds, jobs)
    summarise = Partial(metrics.outcome, background_counts(population)[..., BASELINE:])
    results = []
    for delta in DELTAS:
        raised = paper_scenario(population, delta)
        runs = run_lengths(
            raised, monitor, limit, summarise=summarise, **jobs.next_options(replicates, measuring)
        )
        figures = [metrics.Estimate(quiet.mean, quiet.standard_error), *_figures(runs)]
        means, errors = zip(*figures, strict=True)
        detected = float(np.mean(~runs.censored))
        errors = [error if math.isfinite(error) else math.nan for error in errors]
        row = (method, population, delta, *means, *errors, detected, limit, replicates)
        results.append((StudyRow._make(row), runs))
    return results


def _figures(runs: RunLengths) -> list[metrics.Estimate]:
    """ARL1, precision, recall, F-measure and SMSE."""
    planted, found, smse = runs.summary
    alarmed = ~runs.censored
    located = [metrics.UNKNOWN] * 3
    if found is not None:
        located = metrics.localisation(planted[alarmed], found[alarmed])
    fitted = metrics.UNKNOWN if smse is None else metrics.estimate(smse)
    return [metrics.estimate(runs.lengths), *located, fitted]
