"""The adaptive method inside `detect`: order the series, run the filter, set the limit."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from posstend_jax.charts.cusum import Direction
from posstend_jax.charts.monitor import Progress
from posstend_jax.methods.adaptive import driver
from posstend_jax.methods.adaptive.calibration import Calibration, calibrate
from posstend_jax.methods.adaptive.components import find_season
from posstend_jax.methods.adaptive.filter import Period
from posstend_jax.methods.adaptive.options import make_settings
from posstend_jax.methods.adaptive.stream import State, init
from posstend_jax.methods.assessment import Assessment
from posstend_jax.methods.season import Season, season_frequency
from posstend_jax.notices import PosstendWarning
from posstend_jax.simulation.batches import check_count
from posstend_jax.simulation.run_lengths import check_arl0
from posstend_jax.tensor.counts import Counts, check_baseline, check_counts


class _Order(NamedTuple):
    """Categories and locations sorted by their baseline.

    Rounding and the simulated limit then do not depend on the order in which the user gave them.
    """

    categories: np.ndarray
    locations: np.ndarray

    def apply(self, array: np.ndarray, dtype: type) -> np.ndarray:
        """To (time, category, location)."""
        series = array.reshape(len(self.locations), len(self.categories), -1)
        return np.ascontiguousarray(series[np.ix_(self.locations, self.categories)].T, dtype=dtype)

    def undo(self, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Back to the user's order and shape."""
        series = array.T[np.ix_(np.argsort(self.locations), np.argsort(self.categories))]
        return series.astype(float if array.dtype.kind == "f" else array.dtype).reshape(shape)


def _canonical_order(baseline: Counts) -> _Order:
    shape = (len(baseline.counts), -1, baseline.counts.shape[-1])
    counts = np.nan_to_num(baseline.counts, nan=-0.5).reshape(shape).astype(float)
    people = np.nan_to_num(baseline.population).reshape(shape).mean(-1)
    timing = (counts * np.sqrt(np.arange(2, shape[-1] + 2))).sum(-1)
    keys = np.stack([people, timing, counts.sum(-1)])
    categories = np.lexsort(np.sort(keys, axis=1).sum(1))
    keys = keys[..., categories]
    return _Order(categories, np.lexsort([*keys[0].T, *keys[1].T, keys[2].sum(1)]))


def _own_seed(seed: int, baseline: np.ndarray) -> int:
    """A seed for this baseline alone.

    With one random stream for all tables, their limits would share its Monte Carlo error, and the
    alarm rate would be off in the same direction for every table of a shape.
    """
    totals = np.nansum(baseline, axis=(1, 2), dtype=float).round().astype(np.uint64)
    return int(np.random.SeedSequence([seed, *totals.tolist()]).generate_state(1)[0] >> 2)


def assess_adaptive(
    data: Counts,
    baseline: int,
    *,
    arl0: float,
    seed: int,
    drift: float,
    direction: Direction,
    lambdas: ArrayLike | None,
    season: Season,
    progress: Progress | None,
) -> Assessment:
    """Run the adaptive method, in float32 on the default device."""
    check_arl0(arl0)
    check_count("seed", seed, 0)
    shape, order = data.counts.shape, _canonical_order(data.first(baseline))
    counts, population = (order.apply(array, np.float32) for array in data[:2])
    arrays = counts, population, order.apply(data.suppressed, bool)
    frequency = season_frequency(season)
    if frequency is None:
        exposure = np.nan_to_num(population[:baseline]) * ~np.isnan(counts[:baseline])
        frequency = float(jax.jit(find_season)(np.nan_to_num(counts[:baseline]), exposure))
    settings = make_settings(lambdas, direction, frequency, data.suppressed_below, np.float32)

    blocks, calibration = [], Calibration(0.0, np.inf, None)
    for periods, state, block in driver.run(arrays, baseline, settings):
        blocks.append(block)
        if periods.stop == baseline:
            expected = np.concatenate([b.expected for b in blocks])
            stream = _own_seed(seed, counts[:baseline])
            calibration = calibrate(arrays, expected, state, arl0, drift, stream, progress)

    found: dict[str, Any] = {}
    for name in Period._fields:
        array = np.concatenate([getattr(block, name) for block in blocks])
        if array.ndim == 2:
            array = array.T[np.argsort(order.categories)].astype(float)
        found[name] = order.undo(array, shape) if array.ndim == 3 else array
    found["statistic"] = found["statistic"] - calibration.centre
    return Assessment(
        **found,
        limit=calibration.limit,
        p_lasting=10.0 ** -found["evidence"],
        season=round(1 / frequency, 5) if frequency else None,
        settings={"lambdas": np.asarray(settings.lambdas).tolist(), "centre": calibration.centre},
        warnings=(calibration.warning,) if calibration.warning else (),
    )


def init_calibrated(
    counts: ArrayLike,
    population: ArrayLike | None = None,
    *,
    arl0: float = 50,
    seed: int = 0,
    drift: float = 0.5,
    direction: Direction = "up",
    lambdas: ArrayLike | None = None,
    season: Season = "auto",
    suppressed_below: int | None = None,
    suppressed: ArrayLike | None = None,
    progress: Progress | None = None,
) -> State:
    """`init`, with the chart calibrated as `detect` would: `step` then raises the same alarms.

    It runs on the host and checks the values. The arguments are those of `detect`.
    """
    data = check_counts(counts, population, suppressed_below, suppressed)
    baseline = data.counts.shape[-1]
    check_baseline(baseline, data, monitored=0)
    found = assess_adaptive(
        data,
        baseline,
        arl0=arl0,
        seed=seed,
        drift=drift,
        direction=direction,
        lambdas=lambdas,
        season=season,
        progress=progress,
    )
    for caution in found.warnings:
        warnings.warn(caution, PosstendWarning, stacklevel=2)
    state = init(
        data.counts.astype(np.float32),
        data.population.astype(np.float32),
        limit=found.limit,
        drift=drift,
        direction=direction,
        lambdas=np.asarray(found.settings["lambdas"]),
        season=found.season,
        suppressed_below=suppressed_below,
        suppressed=data.suppressed,
    )
    return state._replace(centre=state.centre + found.settings["centre"])
