"""The control limit, from running the whole method on data simulated to resemble the baseline.

Each replicate has a fresh baseline, so the limit allows for the error of every estimate. It depends
on the baseline alone.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.ndimage import uniform_filter1d

from posstend_jax.charts.monitor import Progress
from posstend_jax.methods.adaptive import dispersion, driver
from posstend_jax.methods.adaptive.filter import Filter, observe, scan
from posstend_jax.methods.adaptive.options import Settings
from posstend_jax.simulation.batches import default_chunk_size, map_replicates
from posstend_jax.simulation.run_lengths import check_paths, limit_from_paths
from posstend_jax.simulation.samplers import sample_negative_binomial

_ALARMS = 400  # for an ARL0 within about 7%, as alarms cluster within a run
_MOST_PERIODS, _LEAST_PERIODS = 100_000, 8_000
_MOST_REPLICATES = 300
_MOST_CELLS = 4e7  # simulated in all
_WHOLE_PERIODS = 600
_STEADY_TOTAL = 50  # cases over which a category's path is averaged


class Extent(NamedTuple):
    """The most that a replicate holds."""

    series: int
    categories: int
    monitored: int


_SAMPLE, _WHOLE = Extent(4000, 40, 1000), Extent(100_000, 1000, 300)


class Calibration(NamedTuple):
    """The statistic's mean in control, the limit once that is taken off, and any caveat."""

    centre: float
    limit: float
    warning: str | None


class NullModel(NamedTuple):
    """In-control counts: negative binomial about a mean that drifts; NaN where the mean is."""

    mean: Float[Array, "time category location"]
    population: Float[Array, "category location"]
    linear: Float[Array, "category location"]
    quadratic: Float[Array, "category location"]
    drift: Float[Array, "category 1"]
    suppressed_below: Float[Array, ""]


@jax.jit
def _sure_dispersion(moments: Array) -> dispersion.Dispersion:
    # A variance cannot be estimated below 0, so chance alone would make the simulated counts harder
    # than the real ones, and the limit too high. Only what lies 3 standard errors from 0 is kept.
    return dispersion.estimate(moments, least_support=0.75)


def _evenly(length: int, most: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def null_model(
    arrays: driver.Arrays, expected: np.ndarray, state: Filter, most: Extent = _SAMPLE
) -> NullModel:
    """From the baseline, in canonical order. A large table is thinned, evenly in size."""
    baseline = len(expected)
    categories = _evenly(expected.shape[1], most.categories)
    locations = _evenly(expected.shape[2], most.series // len(categories))

    def thin(array: np.ndarray | Array) -> np.ndarray:
        return np.asarray(array)[..., categories, :][..., locations]

    counts, population, suppressed = (thin(array[:baseline]) for array in arrays)
    held = (~np.isnan(counts) | suppressed) & (population > 0)
    expected, periods = np.where(held, thin(expected), 0.0), np.maximum(held.sum(0), 1)
    level = expected.sum(0) / periods
    path = (expected.sum(-1) + 1e-6) / ((held * level).sum(-1) + 1e-6)
    for index, total in enumerate(level.sum(-1)):
        width = min(math.ceil(_STEADY_TOTAL / (total + 1e-6)), baseline)
        path[:, index] = uniform_filter1d(path[:, index], width)
    # A category with no case is simulated with one a baseline, or no limit could be found for it.
    least = 1 / (baseline * len(locations))
    mean = np.where(held, np.maximum(path[..., None] * level, least), np.nan)
    horizon = min(max(6 * baseline, 24), most.monitored)
    noise = jax.device_get(_sure_dispersion(state.background.moments))
    # In a short baseline, a series that looks noisy has more likely had one outbreak.
    own = noise.own ** (baseline / (baseline + 10))
    fields = (
        np.pad(mean, ((0, horizon), (0, 0), (0, 0)), mode="symmetric"),
        np.where(held, population, 0.0).sum(0) / periods,
        thin(own * noise.linear),
        thin(own * noise.quadratic),
        np.sqrt(np.asarray(state.background.sure_drift)[categories]),
        state.settings.suppressed_below if suppressed.any() else 0,
    )
    return NullModel(*(jnp.asarray(field, jnp.float32) for field in fields))


@jax.jit
def simulate(model: NullModel, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Counts and which of them are suppressed."""
    walk_key, count_key = jax.random.split(key)
    walk = jax.random.normal(walk_key, model.mean.shape, model.mean.dtype).cumsum(0)
    # The sine folds the walk back, so that a long replicate keeps the baseline's scale.
    mean = jnp.nan_to_num(model.mean, nan=1.0) * jnp.exp(jnp.sin(model.drift[None] * walk))
    noise = model.linear[None] / mean + model.quadratic[None]
    counts = sample_negative_binomial(count_key, mean, noise)
    suppressed = (counts > 0) & (counts < model.suppressed_below) & ~jnp.isnan(model.mean)
    return jnp.where(suppressed | jnp.isnan(model.mean), jnp.nan, counts), suppressed


def _on_host(model: NullModel, settings: Settings, key: PRNGKeyArray, baseline: int) -> np.ndarray:
    counts, suppressed = jax.device_get(simulate(model, key))
    population = np.broadcast_to(np.asarray(model.population), counts.shape)
    blocks = driver.run((counts, population, suppressed), baseline, settings)
    return np.concatenate([period.statistic for _, _, period in blocks])[baseline:]


def _in_one_program(
    model: NullModel, settings: Settings, key: PRNGKeyArray, baseline: int
) -> Array:
    counts, suppressed = simulate(model, key)
    population = jnp.broadcast_to(model.population, counts.shape)
    data = observe(counts, population, suppressed, settings.suppressed_below)
    return scan(data, baseline, settings)[1].statistic[baseline:]


def _paths(
    model: NullModel, state: Filter, periods: float, seed: int, progress: Progress | None
) -> np.ndarray:
    """The statistic in about this many monitored periods, a replicate a row."""
    baseline = int(state.baseline)
    replicates = math.ceil(periods / (len(model.mean) - baseline))
    # A CPU is best served by the programs already compiled; an accelerator, by a large batch.
    on_host = jax.default_backend() == "cpu"
    paths = map_replicates(
        Partial(_on_host if on_host else _in_one_program, model, state.settings),
        baseline=baseline,
        replicates=min(replicates, _MOST_REPLICATES),
        seed=seed,
        chunk_size=None if on_host else default_chunk_size(model.mean.shape),
        progress=progress,
    )
    check_paths(paths, np.ones(len(paths), dtype=bool))
    return paths.astype(float)


def calibrate(
    arrays: driver.Arrays,
    expected: np.ndarray,
    state: Filter,
    arl0: float,
    drift: float,
    seed: int,
    progress: Progress | None,
) -> Calibration:
    """Centre the statistic and set its limit, from the baseline's forecasts and final state."""
    model = null_model(arrays, expected, state, _SAMPLE)
    periods = min(_ALARMS * arl0, _MOST_PERIODS, _MOST_CELLS / model.population.size)
    paths = _paths(model, state, max(periods, _LEAST_PERIODS), seed, progress)
    if model.population.size < expected[0].size:
        # A slight misfit adds up over series, so a sample has too low a mean and spread. It gives
        # the shape of the tail, and a few replicates at full size give those two.
        whole = null_model(arrays, expected, state, _WHOLE)
        periods = min(periods, _MOST_CELLS / 2 / whole.population.size)
        few = _paths(whole, state, max(periods, _WHOLE_PERIODS), seed + 1, progress)
        paths = few.mean() + (paths - paths.mean()) * few.std() / max(paths.std(), 1e-6)
    centre = float(paths.mean())
    return Calibration(centre, *limit_from_paths(paths - centre, drift, arl0, restart=True))
