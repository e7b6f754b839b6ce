"""The control limit, from running the whole method on data simulated to resemble the baseline.

Each replicate has a fresh baseline, so the limit allows for the error of every estimate. It depends
on the baseline alone.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.ndimage import uniform_filter1d

from posstend_jax.monitoring.adaptive import dispersion, driver
from posstend_jax.monitoring.adaptive.filter import Filter
from posstend_jax.monitoring.engine import limit_from_paths
from posstend_jax.monitoring.monitor import Progress
from posstend_jax.monitoring.sampling import sample_negative_binomial

_ALARMS = 400  # for an ARL0 within about 5%
_MOST_PERIODS, _LEAST_PERIODS = 100_000, 8_000
_MOST_CELLS = 4e7  # simulated in all
_MOST_SERIES, _MOST_CATEGORIES = 4000, 40
_STEADY_TOTAL = 50  # cases over which a category's path is averaged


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


def null_model(arrays: driver.Arrays, expected: np.ndarray, state: Filter) -> NullModel:
    """From the baseline, in canonical order. A large table is thinned, evenly in size."""
    baseline = len(expected)
    categories = _evenly(expected.shape[1], _MOST_CATEGORIES)
    locations = _evenly(expected.shape[2], _MOST_SERIES // len(categories))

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
    horizon = min(max(6 * baseline, 24), 1000)
    noise = jax.device_get(_sure_dispersion(state.background.moments))
    fields = (
        np.pad(mean, ((0, horizon), (0, 0), (0, 0)), mode="symmetric"),
        np.where(held, population, 0.0).sum(0) / periods,
        thin(noise.own * noise.linear),
        thin(noise.own * noise.quadratic),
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


def control_limit(
    model: NullModel, state: Filter, arl0: float, drift: float, seed: int, progress: Progress | None
) -> tuple[float, str | None]:
    """The limit, and a warning if none gives `arl0`."""
    baseline = int(state.baseline)
    periods = min(_ALARMS * arl0, _MOST_PERIODS, _MOST_CELLS / model.population.size)
    replicates = math.ceil(max(periods, _LEAST_PERIODS) / (len(model.mean) - baseline))
    population = np.broadcast_to(np.asarray(model.population), model.mean.shape)

    def one(index):
        counts, suppressed = simulate(model, jax.random.fold_in(jax.random.key(seed), index))
        blocks = driver.run(
            (np.asarray(counts), population, np.asarray(suppressed)), baseline, state.settings
        )
        return np.concatenate([period.statistic for _, _, period in blocks])[baseline:]

    with ThreadPoolExecutor(2) as pool:
        paths = np.stack([one(0), *pool.map(one, range(1, replicates))])
    return limit_from_paths(paths, drift, arl0, restart=True)
