"""The adaptive method, one period at a time."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.charts import scores
from posstend_jax.charts.scores import Interval
from posstend_jax.methods.adaptive import (
    background,
    components,
    evidence,
    guard,
    statistic,
    tails,
)
from posstend_jax.methods.adaptive.background import Background, Forecast, Observation
from posstend_jax.methods.adaptive.baseline import fit_prior
from posstend_jax.methods.adaptive.dispersion import studentise
from posstend_jax.methods.adaptive.options import Settings
from posstend_jax.tensor.fusion import materialise

_WARM_UP = 2  # periods whose errors say more of the starting point than of the noise
_TAIL_WARM_UP = 6  # and those whose tails say more of variances not yet learned
_PATIENCE = 8  # periods after which a clear shift is the new level
_ALARMING = 6.0  # a statistic far past any usual limit, which the filter itself does not know


class Filter(NamedTuple):
    """The state of the method, whose size does not grow with the history."""

    settings: Settings
    background: Background
    period: Array
    baseline: Array
    last_score: Array
    tail_counts: Array
    tail_cells: Array
    memory: Array
    history: statistic.History
    window_sums: Array


class Period(NamedTuple):
    """What the method says of one period."""

    statistic: Array
    expected: Array
    sd: Array
    score: Array
    p_value: Array
    p_directed: Array  # in the direction that is monitored
    evidence: Array
    since: Array
    effect: Array
    shared_count: Array  # each category's count with the hot-spots taken out
    shared_exposure: Array  # what that count would be at a shared rate of 1


def observe(counts: Array, population: Array, suppressed: Array, below: Array) -> Observation:
    """Replace each NaN by what is known of the count."""
    present = population > 0
    missing = jnp.isnan(counts)
    suppressed = suppressed & missing & (below > 1)
    known = jnp.where(missing, 0.0, jnp.where((counts < 0) | jnp.isinf(counts), jnp.nan, counts))
    return Observation(
        jnp.where(suppressed, 1.0, known),
        jnp.where(suppressed, below - 1, known),
        jnp.where(present, population, 0.0),
        (present & (~missing | suppressed)).astype(counts.dtype),
    )


def begin(data: Observation, settings: Settings) -> Filter:
    """The state before the first period, from the whole baseline (time, category, location)."""
    periods, dtype = len(data.low), data.low.dtype
    frequency = components.supported(settings.frequency, periods)
    exact = data.observed * (data.high <= data.low)
    # In a series far above the threshold, an empty cell is missing rather than suppressed.
    large = (exact * (data.low - 3 * settings.suppressed_below)).sum(0, keepdims=True) > 0
    observed = jnp.where(large, exact, data.observed)
    middle = observed * (data.low + data.high) / 2
    prior = fit_prior(middle, observed * data.population, exact, frequency)
    seen = observed.max(0)
    sides, zero = len(settings.signs), jnp.zeros((), dtype)
    sums = jnp.zeros((sides, len(settings.lambdas)), dtype)
    return Filter(
        settings=settings,
        background=background.start(prior, seen, frequency, min(periods, _PATIENCE)),
        period=jnp.zeros((), jnp.int32),
        baseline=jnp.asarray(periods, jnp.int32),
        last_score=jnp.zeros_like(seen),
        tail_counts=jnp.zeros((2, len(tails.KNOTS) - 1), dtype),
        tail_cells=zero,
        memory=jnp.zeros_like(seen),
        history=statistic.History(sums, sums, sums),
        window_sums=jnp.full((sides, evidence.WINDOWS, *seen.shape), evidence.CLOSED, dtype),
    )


def _towards(z: Interval, sign: Array) -> Interval:
    return jax.tree.map(lambda up, down: jnp.where(sign > 0, up, down), z, z.mirrored())


def _beyond_poisson(forecast: Forecast) -> Array:
    """The share of each count's variance that is overdispersion, and so an estimate."""
    return forecast.noise * forecast.mean**2 / forecast.sd**2


def _score(
    state: Filter, data: Observation, forecast: Forecast, age: Array
) -> tuple[Interval, Array]:
    """Each count's score, and its size on each side before the correction for heavy tails."""
    dispersion = forecast.noise + forecast.uncertainty
    ends = scores.normal_interval(data.low, data.high, forecast.mean, dispersion)
    # The second term is for the category's own coefficients, which the first periods hardly fix.
    doubt = (forecast.dispersion.doubt + 6 / age**2) * _beyond_poisson(forecast) ** 2
    ends = materialise(studentise(ends, doubt[None]))
    slopes = tails.slopes(state.tail_counts, state.tail_cells)
    return scores.interval(tails.correct(ends, slopes)), tails.excess(ends)


def _effect(data: Observation, forecast: Forecast, settings: Settings) -> Array:
    """The decomposition's closed form: the fitted mean is the background, clipped to the count."""
    reach = settings.lambdas.min() * forecast.sd
    low = jnp.where(settings.signs[0] > 0, data.low - reach, 0.0)
    high = jnp.where(settings.signs[-1] < 0, data.high + reach, jnp.inf)
    return jnp.log(jnp.maximum(jnp.clip(forecast.mean, low, high), 1e-20) / forecast.mean)


def advance(state: Filter, data: Observation) -> tuple[Filter, Period]:
    """Judge one period's slice (category, location), then learn from it."""
    signs, lambdas, dtype = state.settings.signs, state.settings.lambdas, data.low.dtype
    age, monitored = state.period.astype(dtype) + 1, state.period - state.baseline + 1
    settled = (state.period >= _WARM_UP).astype(dtype)
    learns_tails = (state.period >= _TAIL_WARM_UP) & (monitored < 1)

    forecast = background.predict(state.background, data)
    z, far = _score(state, data, forecast, age)
    used, judged = forecast.used, forecast.observed * state.background.seen
    precision, beyond_poisson = forecast.mean / forecast.sd, _beyond_poisson(forecast)
    coupling = precision * jnp.sqrt(forecast.shared.variance + 1e-20)
    # After some 40 periods the statistic's own history measures the misfit instead.
    misfit = beyond_poisson * jnp.exp(-((age / 40) ** 2)) / jnp.sqrt(age)

    def one_side(sign: Array, sums: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        side, counted = _towards(z, sign), jnp.where(sign > 0, used, judged)
        cells = statistic.Cells(counted, sign * state.memory, precision, coupling, misfit)
        sums = jnp.where(monitored > 1, sums, evidence.CLOSED)
        lasting = evidence.accumulate(sums, side, judged, monitored)
        return statistic.components(side, cells, lambdas), lasting

    values, (sums, strength, window) = jax.vmap(one_side)(signs, state.window_sums)
    informative = judged.max()
    weight = settled * informative * statistic.learning_weight(lambdas, used.size, learns_tails)
    overdispersed = (used * beyond_poisson).sum() / (used.sum() + 1e-6)
    history, value = statistic.maximise(state.history, values, lambdas, weight, age, overdispersed)
    p_up, p_down = z.above[0], z.below[1]
    p_directed = jnp.where(signs[:, None, None] > 0, p_up[None], p_down[None]).min(0) * len(signs)

    def reported(values: Array, unjudged: float) -> Array:
        blank = jnp.where((forecast.observed > 0) | (data.population == 0), unjudged, jnp.nan)
        return jnp.where(judged > 0, values, blank)

    band = state.background.guard
    shown = forecast._replace(
        mean=materialise(forecast.mean * jnp.exp(-band.change.sum(0))),
        uncertainty=forecast.uncertainty + band.variance.sum(0),
    )
    period = Period(
        statistic=value * informative,
        expected=jnp.where(data.population > 0, shown.mean, 0.0),
        sd=jnp.where(data.population > 0, shown.sd, 0.0),
        score=reported(guard.rescore(band, z.mean, precision), 0.0),
        p_value=reported(scores.upper_tail(guard.rescore(band, z.ends[0], precision)), 1.0),
        p_directed=reported(jnp.minimum(p_directed, 1.0), 1.0),
        evidence=strength.max(0) - math.log10(len(signs)),
        since=state.period + 1 - jnp.where(strength[0] >= strength[-1], window[0], window[-1]),
        effect=judged * _effect(data, shown, state.settings),
        shared_count=forecast.shared.counted[:, 0],
        shared_exposure=(forecast.shared.forecast * jnp.exp(-state.background.shared))[:, 0],
    )
    onsets = used * learns_tails * (state.last_score < 3)
    calm = jnp.where(state.memory * signs[0] < 0, state.memory, 0.0)
    alarming = (value > _ALARMING) & (monitored > 0)
    state = state._replace(
        background=background.update(state.background, data, forecast, z, calm, settled, alarming),
        period=state.period + 1,
        last_score=judged * far.max(0),
        tail_counts=state.tail_counts + tails.exceedances(far, onsets),
        tail_cells=state.tail_cells + onsets.sum(),
        memory=statistic.remember(state.memory, judged * z.mean),
        history=history,
        window_sums=sums,
    )
    return state, period


def scan(data: Observation, baseline: int, settings: Settings) -> tuple[Filter, Period]:
    """Begin from the baseline, then advance through it and every later period."""
    return jax.lax.scan(advance, begin(data.first(baseline), settings), data)
