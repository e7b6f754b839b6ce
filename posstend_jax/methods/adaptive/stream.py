"""The adaptive method as a stream: `init` from a baseline, then a `step` for each period."""

import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from posstend_jax.charts import cusum, scores
from posstend_jax.charts.cusum import Direction
from posstend_jax.charts.monitor import Progress
from posstend_jax.methods.adaptive import model
from posstend_jax.methods.adaptive.background.counts import Observation
from posstend_jax.methods.adaptive.config import Config, make_config
from posstend_jax.methods.adaptive.host import Host, observation_of
from posstend_jax.methods.geography import Geography, check_geography
from posstend_jax.methods.season import Season, season_frequency
from posstend_jax.notices import PosstendWarning
from posstend_jax.simulation.batches import check_count
from posstend_jax.simulation.devices import mesh_set_aside, to_host
from posstend_jax.simulation.run_lengths import check_arl0
from posstend_jax.tensor.counts import LEAST_BASELINE, check_baseline, check_counts
from posstend_jax.tensor.serialising import serialisable
from posstend_jax.tensor.sharding import (
    by_location,
    call_automatically,
    explicit_layout,
    placed_like,
)


@serialisable
class State(NamedTuple):
    """What a stream carries between periods: a pytree of fixed size, with private fields."""

    model: model.Model
    cusum: Float[Array, ""]
    limit: Float[Array, ""]
    drift: Float[Array, ""]
    centre: Float[Array, ""]
    config: Config
    population: Float[Array, "category location"]  # the last that was given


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


def as_floats(counts: ArrayLike) -> Array:
    """Counts in float32 at the least."""
    counts = jnp.asarray(counts)
    if counts.ndim < 2:
        raise ValueError(f"counts has shape {counts.shape}; it needs locations first and time last")
    return counts.astype(jnp.promote_types(jnp.result_type(counts, float), jnp.float32))


def _arrays(*given: ArrayLike | None) -> list[Array | None]:
    return [None if each is None else jnp.asarray(each) for each in given]


def observations(
    counts: Array,
    population: ArrayLike | None,
    suppressed: ArrayLike | None,
    exclude: ArrayLike | None,
) -> Observation:
    """From (location, *category, time) to (time, category, location)."""
    if suppressed is None:
        suppressed = ~jnp.isnan(counts).all(tuple(range(counts.ndim - 1)))
    given = {
        "population": jnp.asarray(1.0 if population is None else population, counts.dtype),
        "suppressed": jnp.asarray(suppressed, bool),
        "exclude": jnp.asarray(False if exclude is None else exclude, bool),
    }
    arrays = [counts]
    for name, array in given.items():
        try:
            arrays.append(jnp.broadcast_to(array, counts.shape))
        except ValueError:
            raise ValueError(
                f"{name} {array.shape} must broadcast against counts {counts.shape}; add an axis "
                "of length 1 where it does not vary"
            ) from None
    return Observation.of(*arrays)


def checked_map(coordinates: Any, neighbours: Any, locations: int) -> Geography | None:
    """`check_geography`, with its warnings raised."""
    geography = check_geography(coordinates, neighbours, locations)
    for warning in geography.warnings if geography else ():
        warnings.warn(warning, PosstendWarning, stacklevel=3)
    return geography


@jax.jit
def _last_population(population: Float[Array, "time category location"]) -> Array:
    latest = jnp.argmax(~jnp.isnan(population[::-1]), axis=0)
    return jnp.take_along_axis(population[::-1], latest[None], axis=0)[0]


def fit(config: Config, data: Observation, frequency: float | None) -> tuple[model.Model, Config]:
    """The state after a baseline, and the configuration with its season."""
    baseline, _, locations = data.cases.shape
    if baseline < LEAST_BASELINE:
        raise ValueError(f"the baseline has {baseline} periods and needs at least {LEAST_BASELINE}")
    if config.nearest is not None and len(config.nearest) != locations:
        raise ValueError(
            f"the map has {len(config.nearest)} locations and the counts {locations}; "
            "give coordinates and neighbours a row for each location"
        )
    floats = jax.tree.map(lambda a: jnp.asarray(a, data.cases.dtype), config._replace(nearest=None))
    config = floats._replace(nearest=config.nearest)
    cases, exposure = jax.lax.stop_gradient(data.usable(jnp))
    config, _ = config.with_season(frequency, cases, exposure, jnp)
    return model.learn(config, data), config


@partial(jax.jit, static_argnames="frequency")
def _learn(config: Config, given: tuple[Any, ...], frequency: float | None) -> tuple[Any, ...]:
    def learn(config: Config, given: tuple[Any, ...]) -> tuple[model.Model, Config, Array]:
        data = observations(*given)
        return *fit(config, data, frequency), _last_population(data.population)

    layout, axis = PartitionSpec(), explicit_layout(given[0])[0]
    if axis is not None:
        whole = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (config, given))
        layout = by_location(jax.eval_shape(learn, *whole), len(given[0]), axis)
    return call_automatically(learn, layout, config, given)


def start(
    config: Config, given: tuple[Any, ...], frequency: float | None, limit: Any, drift: Any
) -> State:
    """`init`, for the arguments of `observations`."""
    counts = given[0]
    learned, config, people = _learn(config, given, frequency)
    learned, people = placed_like((learned, people), counts)
    chart = (jnp.asarray(value, counts.dtype) for value in (0.0, limit, drift, 0.0))
    return State._make((learned, *chart, config, people))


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
    exclude: ArrayLike | None = None,
    coordinates: ArrayLike | None = None,
    neighbours: Any = None,
) -> State:
    """Learn from a baseline of at least 4 periods, and return the state for `step`.

    Without a `limit` the chart never alarms: `calibrate` gives one for `adaptive_chart` on a source
    of yours, and `init_calibrated` sets it from the baseline. The other arguments are those of
    `detect`. Being pure JAX, it cannot check values: a negative or infinite count, here or in
    `step`, makes the statistic NaN from then on. `coordinates` and `neighbours` cannot be traced.
    """
    counts = as_floats(counts)
    config = make_config(lambdas, direction, suppressed_below, counts.dtype)
    config = config.with_map(checked_map(coordinates, neighbours, len(counts)))
    given = counts, *_arrays(population, suppressed, exclude)
    return start(config, given, season_frequency(season), limit, drift)


@mesh_set_aside()
def init_calibrated(
    counts: Any,
    population: Any = None,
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
    exclude: ArrayLike | None = None,
    coordinates: ArrayLike | None = None,
    neighbours: Any = None,
) -> State:
    """`init`, with the chart calibrated as `detect` would: `step` then raises the same alarms.

    It runs on the host and checks the values. The arguments are those of `detect`.
    """
    check_arl0(arl0)
    check_count("seed", seed, 0)
    given: Any = counts, population, suppressed, exclude
    cases, people, hidden, excluded = (to_host(a) if isinstance(a, jax.Array) else a for a in given)
    data = check_counts(cases, people, suppressed_below, hidden, exclude=excluded)
    check_baseline(data.counts.shape[-1], data, monitored=0)
    config = make_config(lambdas, direction, data.suppressed_below, np.float32)
    geography = checked_map(coordinates, neighbours, len(data.counts))
    canonical, own = (Host(data, config, season, geography, order) for order in (True, False))
    canonical.learn(None, calibrating=True)
    centre, limit, cautions = canonical.calibrate(arl0, drift, seed, progress)
    for caution in cautions:
        warnings.warn(caution, PosstendWarning, stacklevel=2)
    own.learn(None, calibrating=False)
    people = _last_population(observation_of(data).population.astype(np.float32))
    chart = np.array([0, limit, drift, centre], np.float32)
    state = jax.device_get(State._make((own.state, *chart, own.config, people)))
    return jax.tree.map(jnp.asarray, placed_like(state, counts))


@jax.jit
def step(
    state: State,
    counts: Float[ArrayLike, "location *category"],
    population: ArrayLike | None = None,
    *,
    suppressed: ArrayLike | None = None,
    exclude: ArrayLike | None = None,
) -> tuple[State, Reading]:
    """Judge one period, then learn from it. Its cost does not grow with the history.

    Without a `population`, each series keeps the last that the state was given. Cells in `exclude`
    are judged, but not learned from. It works under `jit`, `vmap`, `lax.scan` and `grad`. If the
    counts are sharded by location, the state and the reading stay so.
    """
    counts = jnp.asarray(counts, state.cusum.dtype)
    categories, locations = state.population.shape
    if counts.shape[:1] != (locations,) or counts.size != categories * locations:
        raise ValueError(
            f"counts has shape {counts.shape}, but must be one period of the baseline's "
            f"{locations} locations and {categories} categories, with no time axis"
        )
    axis = explicit_layout(counts)[0] or explicit_layout(state.population)[1]
    whole, cells = PartitionSpec(), PartitionSpec(axis)
    layout = by_location(state, locations, axis), Reading._make([whole] * 3 + [cells] * 6)
    given = _arrays(population, suppressed, exclude)
    return call_automatically(_advance, layout, state, counts, *given)


def _advance(
    state: State,
    counts: Array,
    population: Array | None,
    suppressed: Array | None,
    exclude: Array | None,
) -> tuple[State, Reading]:
    given = (None if a is None else a[..., None] for a in (population, suppressed, exclude))
    data = jax.tree.map(lambda rows: rows[0], observations(counts[..., None], *given))
    unknown = (population is None) | jnp.isnan(data.population)
    people = jnp.where(unknown, state.population, data.population)
    learned, found = model.step(state.config, state.model, data._replace(population=people))

    statistic = found.statistic - state.centre
    chart = cusum.advance(state.cusum, statistic - state.drift, jax.nn.relu)
    alarm, p_value = chart > state.limit, scores.upper_tail(found.lower)
    cells = found.expected, found.sd, found.score, p_value, found.evidence, found.since
    state = state._replace(model=learned, cusum=jnp.where(alarm, 0.0, chart), population=people)
    return state, Reading(alarm, statistic, chart, *(a.T.reshape(counts.shape) for a in cells))
