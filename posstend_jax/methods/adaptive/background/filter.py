"""One period of the background: forecast each count, score it, and learn from what is calm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from posstend_jax.charts import scores
from posstend_jax.methods.adaptive import constants, odds
from posstend_jax.methods.adaptive.background import guard, levels, noise, scoring, shared
from posstend_jax.methods.adaptive.background.guard import Waiting, Weights
from posstend_jax.methods.adaptive.background.levels import Cells, Rows, total
from posstend_jax.methods.adaptive.background.noise import Sums
from posstend_jax.methods.adaptive.options import Settings
from posstend_jax.tensor.fusion import materialise

Mask = Bool[Array, "category location"]

PASSES = 3  # over the baseline
_WHOLE_LINE = np.array([-9.0, 9.0])[:, None, None]


class Observation(NamedTuple):
    """One period's data."""

    cases: Rows  # NaN if it is missing or suppressed
    population: Rows
    suppressed: Bool[Array, "*time category location"]
    excluded: Bool[Array, "*time category location"]


class Clock(NamedTuple):
    """Where the filter is. Time runs from the middle of the baseline."""

    time: Float[Array, ""]
    passes: Float[Array, ""]  # over the baseline, this one included; the second goes back
    left: Float[Array, ""]  # periods of this pass over the baseline; 0 or less once monitoring
    baseline: Float[Array, ""]

    @property
    def heading(self) -> Float[Array, ""]:
        """1 forward in time, and -1 back."""
        return jnp.where(self.passes == 2, -1.0, 1.0)


class Silence(NamedTuple):
    """Each series' present run of zeros."""

    periods: Cells
    surprise: Cells  # -log of the chance of a zero, before the run could lower the level


class Filter(NamedTuple):
    """All that the background carries between periods."""

    levels: levels.Levels
    shared: shared.Shared
    guard: guard.Guard
    sums: Sums
    earlier: Sums  # of the last pass; they fade as this one replaces them
    waiting: Waiting
    recent: Cells
    silence: Silence
    clock: Clock


class Scored(NamedTuple):
    """What the background says of one period. A count that is not judged has no information."""

    cases: Rows  # a suppressed one at its likely value
    expected: Rows
    sd: Rows
    noise: Rows  # the variance over the mean, were the mean known
    score: Rows
    information: Rows
    ends: Float[
        Array, "*time 2 category location"
    ]  # the normal quantiles of P(Y < y) and P(Y <= y)
    blank: Rows  # NaN where nothing is known of the count, else 0
    freedom: Float[
        Array, "*time category 1"
    ]  # the shared effect's gain: the share of a move that it follows at once
    shortfall: Float[Array, "*time category 1"]
    calm_count: Float[Array, "*time category 1"]  # the total without its outbreaks
    calm_exposure: Float[
        Array, "*time category 1"
    ]  # what that total would be with no shared effect


class _Counts(NamedTuple):
    """The range that each count lies in, beside its forecast from the past alone."""

    low: Cells
    high: Cells
    mean: Cells
    silence: Silence
    start: Cells  # the shift that a first count gives its level
    first: Mask
    hidden: Mask
    judged: Cells
    usable: Cells  # 1 where the count may be learned from


class Lesson(NamedTuple):
    """What `score` worked out, and `learn` needs."""

    counts: _Counts
    noise: noise.Noise
    own: levels.Forecast
    prior: shared.Prior
    common: shared.Conditioned
    forecast: scoring.Predictive
    z: scores.Interval
    guard: guard.Guard
    weights: Weights


def current_noise(state: Filter) -> noise.Noise:
    """The noise, from this pass's errors and what is left of the last pass's."""
    fade = jnp.maximum(state.clock.left, 0) / state.clock.baseline
    return noise.estimate(
        jax.tree.map(lambda new, old: new + fade * old, state.sums, state.earlier)
    )


def _read(
    state: Filter,
    data: Observation,
    log_rate: Cells,
    log_variance: Cells,
    now: noise.Noise,
    below: Array,
) -> _Counts:
    """Tell exact counts from suppressed, missing and first ones, and from gaps in reporting."""
    present, missing, new = data.population > 0, jnp.isnan(data.cases), state.guard.settled == 0
    count = jnp.where((data.cases < 0) | jnp.isinf(data.cases), jnp.nan, data.cases)
    log_mean = jnp.log(jnp.where(present, data.population, 1)) + log_rate
    mean = materialise(jnp.exp(jnp.clip(log_mean, -14, 30)))
    dispersion = (now.spread(mean) - 1) / mean + log_variance

    # In a series far above the threshold, an empty cell is missing rather than suppressed.
    small = new | (jnp.sqrt(mean) < jnp.sqrt(below) + constants.BOUND / 2)
    hidden = missing & data.suppressed & small & (below > 1)
    seen = present & (~missing | hidden)
    low = jnp.where(missing, hidden, count)
    high = jnp.where(hidden, below - 1, low)
    first = new & seen & ~data.excluded
    opening = (low + high) / 2 + 0.5
    start = jnp.where(first, jnp.log(opening) - log_mean, 0)
    judged = seen & ~new
    zeros, surprise = state.silence
    surprise = jnp.where(zeros > 0, surprise, scores.zero_surprise(mean, dispersion))
    silence = Silence(
        jnp.where(judged & ~data.excluded, (zeros + 1) * (high == 0), zeros), surprise
    )
    gap = silence.periods * surprise > constants.GAP
    flags = (flag.astype(mean.dtype) for flag in (judged, judged & ~gap & ~data.excluded))
    return materialise(
        _Counts(low, high, jnp.where(first, opening, mean), silence, start, first, hidden, *flags)
    )


def score(
    state: Filter, data: Observation, hindsight: guard.Hindsight, settings: Settings
) -> tuple[Scored, Lesson]:
    """Forecast and score one period. A table of one location has no shared effect."""
    now, prior = current_noise(state), shared.forecast(state.shared)
    own = levels.forecast(state.levels, levels.regressors(state.clock.time, settings.frequencies))
    together = data.cases.shape[-1] > 1
    prior = prior._replace(variance=prior.variance * together + 1e-12)
    log_rate, log_variance = own.log_rate + prior.mean, own.variance + prior.variance
    counts = _read(state, data, log_rate, log_variance, now, settings.suppressed_below)
    likely = jnp.clip(counts.mean, counts.low, counts.high)

    def spread_at(mean: Cells) -> Cells:
        return now.spread(mean) + own.variance * mean

    trust = counts.usable * hindsight.calm / (1 + guard.suspicion(state.guard, hindsight))
    common = shared.condition(prior, likely, counts.mean, spread_at, materialise(trust * together))
    forecast = scoring.predictive(now, counts.mean * common.ratio, own.variance + common.variance)
    z = scoring.score(counts.low, counts.high, forecast, now)
    score, information = materialise((counts.judged * z.mean, counts.judged * (1 - z.variance)))
    sd = jnp.sqrt(forecast.spread * forecast.mean)
    count = jnp.clip(forecast.mean + z.mean * sd, counts.low, counts.high)
    guarded, weights = guard.advance(
        state.guard, score, information, counts.usable, hindsight, settings.signs
    )

    present, reported = data.population > 0, counts.judged * ~data.excluded
    calm, gain = (
        reported * weights.hindsight.calm,
        prior.variance * total(counts.usable * forecast.mean / forecast.spread),
    )
    scored = Scored(
        cases=count,
        expected=forecast.mean * present,
        sd=sd * present,
        noise=forecast.noise,
        score=score,
        information=information,
        ends=jnp.where(counts.judged[None] > 0, z.ends, _WHOLE_LINE.astype(sd.dtype)),
        blank=jnp.where(jnp.isnan(data.cases) & ~counts.hidden, jnp.nan, 0).astype(sd.dtype),
        freedom=gain / (1 + gain),
        shortfall=shared.shortfall(
            prior, likely, counts.mean, spread_at(counts.mean), reported * together
        ),
        calm_count=total(calm * count),
        calm_exposure=total(calm * counts.mean) * jnp.exp(-prior.mean),
    )
    return scored, Lesson(counts, now, own, prior, common, forecast, z, guarded, weights)


def learn(
    state: Filter,
    scored: Scored,
    lesson: Lesson,
    calm: Cells,
    in_baseline: Array | bool,
    settings: Settings,
) -> Filter:
    """Learn from a scored period. `calm` is each count's chance of being in no new cluster."""
    counts, now, own, prior, common, forecast, z, guarded, weights = lesson
    count, score, clock = scored.cases, scored.score, state.clock
    worth = forecast.mean / (forecast.noise + common.variance * forecast.mean)
    worth *= (calm * weights.level + counts.first) / jnp.maximum(
        jnp.abs(score) / constants.BOUND, 1
    )
    learned = levels.learn(state.levels, own, count / forecast.mean, worth)
    jump = weights.moved * jnp.log((count + 0.5) / (forecast.mean + 0.5))
    wander = weights.moved * constants.VAGUE[0] + now.drift * (state.guard.settled > 0)

    usable, rough = calm * counts.usable, clock.passes < PASSES
    error = scoring.error(count, counts.hidden * z.variance, z, forecast, now, rough).times(usable)
    log_ratio = counts.usable * odds.log_ratio(constants.CLEAR, score, scored.information)
    waiting, error = guard.release(state.waiting, error, weights.suspicion, log_ratio, in_baseline)
    size, weight = (
        jnp.sqrt(forecast.mean / forecast.spread),
        usable / (1 + weights.suspicion),
    )
    drift, recent = noise.drift_terms(
        now, state.recent, settings.signs[0] * score, weight, size, own.variance
    )
    return Filter(
        levels=levels.move(learned, counts.start + jump, wander),
        shared=shared.learn(state.shared, prior, common, weights.hindsight.calm),
        guard=guarded._replace(settled=guarded.settled + counts.first),
        sums=noise.add(state.sums, now, error, materialise(drift)),
        earlier=state.earlier,
        waiting=waiting,
        recent=recent,
        silence=counts.silence,
        clock=clock._replace(time=clock.time + clock.heading, left=clock.left - 1),
    )
