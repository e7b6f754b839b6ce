"""The background model: what it expects of a period, and what it learns from one."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.charts.scores import Interval, zero_surprise
from posstend_jax.methods.adaptive import dispersion, drift, guard, levels
from posstend_jax.methods.adaptive.baseline import Prior, follow
from posstend_jax.methods.adaptive.dispersion import Dispersion
from posstend_jax.methods.adaptive.shared import Shared, inlier_weight, shared_effect
from posstend_jax.tensor.fusion import materialise

_SILENT = 8.0  # -log probability at which a run of zeros is read as a gap in reporting
_RUN = 3.5  # where a CUSUM of bounded scores marks a run that nothing should learn from
_HISTORY = 200  # periods over which the dispersion is followed
_LATE_DISPERSION = 0.25
_LEAST_MEAN, _MOST_MEAN = 1e-8, 1e12


class Background(NamedTuple):
    """Everything that the background carries from one period to the next."""

    levels: levels.Levels
    noise: Array  # of every coefficient but the level
    drift: drift.Drift
    sure_drift: Array
    shared: Array
    usual_shared: Array
    frequency: Array
    phase: Array
    moments: Array
    assumed_dispersion: Array  # (category, 1); it fades as a late category's data arrive
    seen: Array  # 1 once the baseline or a later period has held the series
    silence: Array  # -log probability of the present run of zeros
    rise: Array  # CUSUMs of bounded scores, which tell a lasting shift from a spike
    fall: Array
    recent: Array  # the last few counts over their forecasts
    patience: Array
    guard: guard.Guard


class Observation(NamedTuple):
    """A period's slice, with no NaN: each count lies between `low` and `high`."""

    low: Array
    high: Array
    population: Array
    observed: Array

    def first(self, periods: int) -> "Observation":
        """The first periods, where the arrays have a leading time axis."""
        return Observation(*(array[:periods] for array in self))


class Forecast(NamedTuple):
    """Each cell's predictive distribution, given the past and the other locations."""

    mean: Array
    noise: Array  # the negative-binomial dispersion about the true background
    uncertainty: Array  # the relative variance of `mean`
    observed: Array
    used: Array  # 1 for a count that can be judged and learned from
    shared: Shared
    features: Array
    dispersion: Dispersion

    @property
    def sd(self) -> Array:
        """Of the count about `mean`."""
        return jnp.sqrt(self.mean * (1 + (self.noise + self.uncertainty) * self.mean))


def start(prior: Prior, seen: Array, frequency: Array, patience: float) -> Background:
    """The background before the baseline's first period."""
    zero = jnp.zeros_like(seen)
    return Background(
        levels=prior.levels,
        noise=prior.noise[1:],
        drift=drift.start(prior.noise[0], prior.drift_margin, seen.shape[-1]),
        sure_drift=prior.sure_drift,
        shared=prior.shared,
        usual_shared=prior.usual_shared,
        frequency=frequency,
        phase=jnp.zeros_like(frequency),
        moments=prior.moments,
        assumed_dispersion=_LATE_DISPERSION * (1 - seen.max(-1, keepdims=True)),
        seen=seen,
        silence=zero,
        rise=zero,
        fall=zero,
        recent=zero + 1,
        patience=jnp.asarray(patience, seen.dtype),
        guard=guard.start(seen),
    )


def present_dispersion(model: Background) -> Dispersion:
    """What the one-step errors show. A category that has shown few starts out as a noisy one."""
    learned = dispersion.estimate(model.moments)
    return learned._replace(quadratic=materialise(learned.quadratic + model.assumed_dispersion))


def predict(model: Background, data: Observation) -> Forecast:
    """Forecast each series from its past, then scale it by what the other locations show."""
    x = levels.features(jnp.clip(model.shared - model.usual_shared, -1.5, 1.5), model.phase)
    log_rate, variance = levels.forecast(model.levels, x)
    mean = data.population * jnp.exp(jnp.clip(log_rate + model.shared, -70.0, 40.0))
    mean = materialise(jnp.clip(mean, _LEAST_MEAN, _MOST_MEAN))
    silent = (model.silence > _SILENT) & (data.high < 0.5)
    implausible = (data.high > data.low) & (mean > 3 * (data.high + 2))  # so not suppressed
    observed = data.observed * ~(implausible & (model.seen > 0))
    used = observed * model.seen * ~silent
    noise = present_dispersion(model)
    # A suppressed count says little of the shared effect; it stands in at its nearest value.
    shared = shared_effect(
        jnp.where(data.high > data.low, jnp.clip(mean, data.low, data.high), data.low),
        mean,
        used,
        noise.own * noise.linear,
        noise.own * noise.quadratic + variance,
    )
    mean = materialise(jnp.clip(mean * shared.ratio, _LEAST_MEAN, _MOST_MEAN))
    uncertainty = variance + shared.variance
    relative = dispersion.relative(noise, mean)
    return Forecast(mean, relative, uncertainty, observed, used, shared, x, noise)


def update(
    model: Background,
    data: Observation,
    forecast: Forecast,
    z: Interval,
    memory: Array,
    settled: Array,
    alarming: Array,
) -> Background:
    """Learn from the counts with the hot-spots taken out; `z` is their score.

    `memory` is the recent average of the scores, and 0 where it could be a hot-spot's.
    """
    mean, used, observed = forecast.mean, forecast.used, forecast.observed
    total_dispersion = forecast.noise + forecast.uncertainty
    spread = 1 + total_dispersion * mean
    censored = data.high > data.low
    likely = jnp.clip(mean + z.mean * forecast.sd, data.low, data.high)
    counts = materialise(jnp.where(censored, likely, data.low))
    zero = counts < 0.5

    # A new series takes its level from its first count, and a lasting shift from its last few.
    bounded, judged = jnp.clip(z.mean, -2.0, 2.0), observed * model.seen
    resumed = (model.silence > _SILENT) & ~zero
    rise = materialise(jnp.maximum(model.rise + judged * (bounded - 0.5), 0.0))
    fall = jnp.maximum(model.fall - judged * (bounded + 0.5), 0.0)
    fall = materialise(jnp.where(resumed & (z.mean > -2), 0.0, fall))
    lasting = (jnp.maximum(rise, fall) > 1.5 * model.patience - 0.01) & ~zero
    jump = (observed > 0) & (lasting | (model.seen == 0))
    ratio = counts / mean + 1 / (1 + mean)
    recent = materialise(model.recent + (observed - judged * ~resumed / 2) * (ratio - model.recent))
    new_mean = mean * recent
    doubt = jnp.minimum(1 / new_mean + dispersion.relative(forecast.dispersion, new_mean), 1.0)
    filtered = levels.relevel(model.levels, *materialise((jump * jnp.log(recent), jump * doubt)))

    weight = ~jump * used * inlier_weight(counts, mean, spread) / (1 + (rise / _RUN) ** 8)
    noise = forecast.noise + forecast.shared.variance
    filtered, change = levels.learn(
        filtered, forecast.features, counts, mean, noise, materialise(weight)
    )

    precision = materialise(mean / spread)
    level_variance = forecast.uncertainty - forecast.shared.variance
    gain = used * level_variance * precision
    product = jnp.clip(z.mean, -3.0, 3.0) * jnp.clip(memory, -4.0, 4.0)
    drifting = drift.update(
        model.drift, product, precision, jnp.where(jump, 1.0, gain), settled * used * (memory != 0)
    )
    process_noise = jnp.concatenate([drifting.variance[None], model.noise])

    squared = dispersion.bounded_error(counts, mean, spread, alarming) ** 2
    squared += censored * z.variance * mean * spread
    ordinary = settled * used * (jnp.maximum(model.rise, model.fall) < _RUN)
    squared, ordinary = materialise((squared, ordinary))
    moments = dispersion.moments(forecast.dispersion, squared, mean, forecast.uncertainty, ordinary)
    learned = ordinary.max(-1, keepdims=True)
    silence = jnp.where(zero, model.silence + zero_surprise(mean, total_dispersion), 0.0)
    shared = model.shared
    if mean.shape[-1] > 1:
        shared = follow(shared, forecast.shared.counted, forecast.shared.forecast)
    return model._replace(
        levels=levels.advance(materialise(filtered), process_noise, zero | (observed == 0)),
        drift=drifting,
        shared=shared,
        phase=(model.phase + model.frequency) % 1,
        moments=(1 - learned[None] / _HISTORY) * model.moments + moments,
        assumed_dispersion=model.assumed_dispersion * (1 - 0.3 * learned),
        seen=jnp.maximum(model.seen, observed),
        silence=jnp.where(observed > 0, silence, model.silence),
        rise=jnp.where(jump, 0.0, rise),
        fall=jnp.where(jump, 0.0, fall),
        recent=jnp.where(jump, 1.0, recent),
        guard=guard.record(model.guard, change, gain, level_variance, jump),
    )
