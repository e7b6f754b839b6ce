"""The adaptive method in pure JAX: `init` from a baseline, then a `step` for each period."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from posstend_jax.charts import cusum
from posstend_jax.charts.cusum import Direction
from posstend_jax.charts.monitor import Monitor, Trace
from posstend_jax.methods.adaptive.components import find_season
from posstend_jax.methods.adaptive.filter import (
    Filter,
    Observation,
    Period,
    advance,
    observe,
    scan,
)
from posstend_jax.methods.adaptive.options import Settings, make_settings
from posstend_jax.methods.season import Season, season_frequency
from posstend_jax.tensor.counts import LEAST_BASELINE


class State(NamedTuple):
    """What a stream carries between periods: a pytree of fixed size, with private fields."""

    filter: Filter
    cusum: Float[Array, ""]
    limit: Float[Array, ""]
    drift: Float[Array, ""]
    centre: Float[Array, ""]


class Reading(NamedTuple):
    """One period's result. The fields mean what they do in `Detection`."""

    alarm: Bool[Array, ""]
    statistic: Float[Array, ""]
    cusum: Float[Array, ""]
    expected: Float[Array, "location *category"]
    sd: Float[Array, "location *category"]
    score: Float[Array, "location *category"]
    p_value: Float[Array, "location *category"]
    evidence: Float[Array, "location *category"]
    since: Int[Array, "location *category"]


def _observations(
    counts: Array, population: ArrayLike | None, suppressed: ArrayLike | None, below: ArrayLike
) -> Observation:
    """From (location, *category, time) to (time, category, location)."""
    if suppressed is None:
        suppressed = ~jnp.isnan(counts).all(tuple(range(counts.ndim - 1)))
    people = jnp.asarray(1.0 if population is None else population, counts.dtype)
    try:
        arrays = [jnp.broadcast_to(a, counts.shape) for a in (counts, people, suppressed)]
    except ValueError:
        raise ValueError(
            f"population {people.shape} and suppressed {jnp.shape(suppressed)} must broadcast "
            f"against counts {counts.shape}; add an axis of length 1 where they do not vary"
        ) from None
    counts, people, mask = (a.reshape(len(a), -1, a.shape[-1]).T for a in arrays)
    return observe(counts, people, mask, jnp.asarray(below, counts.dtype))


def _scan(
    data: Observation, baseline: int, settings: Settings, search: bool
) -> tuple[Filter, Period]:
    if baseline < LEAST_BASELINE:
        raise ValueError(f"the baseline has {baseline} periods and needs at least {LEAST_BASELINE}")
    if search:
        first = data.first(baseline)
        exact = first.observed * (first.high <= first.low)
        frequency = find_season(exact * first.low, exact * first.population)
        settings = settings._replace(frequency=frequency)
    return scan(data, baseline, settings)


def _floats(counts: ArrayLike) -> Array:
    counts = jnp.asarray(counts)
    if counts.ndim < 2:
        raise ValueError(f"counts has shape {counts.shape}; it needs locations first and time last")
    return counts.astype(jnp.promote_types(jnp.result_type(counts, float), jnp.float32))


@partial(jax.jit, static_argnames="search")
def _learn(data: Observation, settings: Settings, search: bool) -> Filter:
    return _scan(data, len(data.low), settings, search)[0]


def init(
    counts: Float[ArrayLike, "location *category baseline"],
    population: ArrayLike | None = None,
    *,
    limit: ArrayLike = math.inf,
    drift: ArrayLike = 0.5,
    direction: Direction = "up",
    lambdas: ArrayLike | None = None,
    season: Season = "auto",
    suppressed_below: int | None = None,
    suppressed: ArrayLike | None = None,
) -> State:
    """Learn from a baseline of at least 4 periods, and return the state for `step`.

    Without a `limit` the chart never alarms: `find_limit` gives one for a generator of yours, and
    `init_calibrated` sets it from the baseline. The other arguments are those of `detect`.
    Being pure JAX, it cannot check values: a negative or infinite count, here or in `step`,
    makes the statistic NaN from then on.
    """
    counts, frequency = _floats(counts), season_frequency(season)
    settings = make_settings(lambdas, direction, frequency or 0.0, suppressed_below, counts.dtype)
    data = _observations(counts, population, suppressed, settings.suppressed_below)
    chart = (jnp.asarray(value, counts.dtype) for value in (0.0, limit, drift, 0.0))
    return State(_learn(data, settings, search=frequency is None), *chart)


@jax.jit
def step(
    state: State,
    counts: Float[ArrayLike, "location *category"],
    population: ArrayLike | None = None,
    *,
    suppressed: ArrayLike | None = None,
) -> tuple[State, Reading]:
    """Judge one period, then learn from it. Its cost does not grow with the history.

    It works under `jit`, `vmap`, `lax.scan` and `grad`.
    """
    counts = jnp.asarray(counts, state.cusum.dtype)
    categories, locations = state.filter.memory.shape
    if counts.shape[:1] != (locations,) or counts.size != categories * locations:
        raise ValueError(
            f"counts has shape {counts.shape}, but must be one period of the baseline's "
            f"{locations} locations and {categories} categories, with no time axis"
        )
    people, hidden = (
        None if a is None else jnp.asarray(a)[..., None] for a in (population, suppressed)
    )
    data = _observations(counts[..., None], people, hidden, state.filter.settings.suppressed_below)
    filtered, period = advance(state.filter, Observation(*(array[0] for array in data)))
    statistic = period.statistic - state.centre
    chart = cusum.advance(state.cusum, statistic - state.drift, jax.nn.relu)
    alarm = chart > state.limit
    cells = (getattr(period, name).T.reshape(counts.shape) for name in Reading._fields[3:])
    state = state._replace(filter=filtered, cusum=jnp.where(alarm, 0.0, chart))
    return state, Reading(alarm, statistic, chart, *cells)


def trace(
    settings: Settings, counts: Array, population: Array, baseline: int, search: bool
) -> Trace:
    """The baseline and the monitored periods in one scan."""
    counts = _floats(counts)
    settings = Settings(*(value.astype(counts.dtype) for value in settings))
    data = _observations(counts, population, None, settings.suppressed_below)
    _, periods = _scan(data, baseline, settings, search)
    cells = (
        a.T.reshape(counts.shape)[..., baseline:] for a in (periods.evidence, periods.expected)
    )
    return Trace(periods.statistic[baseline:], *cells)


# Module-level, so that two monitors with the same options share one compilation.
_TRACES = {search: partial(trace, search=search) for search in (False, True)}


def adaptive_monitor(
    *,
    drift: ArrayLike = 0.5,
    direction: Direction = "up",
    lambdas: ArrayLike | None = None,
    season: Season = "auto",
    suppressed_below: int | None = None,
) -> Monitor:
    """The adaptive method as a `Monitor`, for run lengths and tuning, with `detect`'s options."""
    frequency = season_frequency(season)
    settings = make_settings(lambdas, direction, frequency or 0.0, suppressed_below, float)
    return Monitor(Partial(_TRACES[frequency is None], settings), drift)
