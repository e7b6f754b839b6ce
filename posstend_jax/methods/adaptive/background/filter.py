"""The background's filter: predict, condition on the other locations, and update."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive import odds
from posstend_jax.methods.adaptive.background import (
    correlation,
    counts,
    former,
    levels,
    noise,
    residuals,
    shared,
    spread,
    weights,
)
from posstend_jax.methods.adaptive.background.counts import Observation, Seen
from posstend_jax.methods.adaptive.background.levels import Cells, total
from posstend_jax.methods.adaptive.config import Config

PASSES = 3  # over the baseline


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


class Filter(NamedTuple):
    """All that the background carries between periods."""

    levels: levels.Levels
    former: former.Former
    shared: shared.Shared
    movement: spread.Movement
    regime: weights.Regime
    sums: noise.Sums
    earlier: noise.Sums  # of the last pass; they fade as this one replaces them
    lagged: weights.Lagged
    recent: Float[Array, "2 category location"]  # see `correlation.terms`
    reporting: counts.Reporting
    clock: Clock


class Prior(NamedTuple):
    """What the past says of a period."""

    regressors: Float[Array, " term"]
    trend: Cells
    own: levels.Forecast
    to_former: Cells  # see `former.distance`
    shared: shared.Forecast
    noise: noise.Noise
    lasting_variance: Cells | None = None  # see `Observation`

    def dispersion_index(self, mean: Cells) -> Cells:
        """Given the shared effect."""
        return self.noise.dispersion_index(mean) + self.own.variance * mean


class Judged(NamedTuple):
    """A period, as far as its residuals."""

    prior: Prior
    seen: Seen
    shared: shared.Conditioned
    movement: spread.Movement
    spread: spread.Spread
    predictive: residuals.Predictive
    residual: residuals.Residual


def _is_shared(config: Config, state: Filter) -> Array:
    """A category with one location has no shared effect."""
    return config.learns * (total(state.regime.periods_at_level > 0) > 1)


def guarded(config: Config, state: Filter) -> Array:
    """Whether outbreaks are kept out. A lone series' first pass takes them for its season."""
    seasonal = (config.frequencies > 0).any() & (config.learns > 0)
    return (state.clock.passes > 1) | ~seasonal | (_is_shared(config, state) > 0)


def predict(config: Config, state: Filter) -> Prior:
    """The forecasts and the noise."""
    c, clock, common = config.constants, state.clock, shared.predict(state.shared)
    fade = jnp.maximum(clock.left, 0) / clock.baseline
    sums = jax.tree.map(lambda new, old: new + fade * old, state.sums, state.earlier)
    regressors = config.learns * levels.regressors(c, clock.time, config.frequencies)
    trend = levels.trend(state.levels, regressors)
    return Prior(
        regressors,
        trend,
        levels.predict(state.levels, regressors),
        config.learns * former.distance(state.former, trend, state.levels.mean[1]),
        common._replace(variance=common.variance * _is_shared(config, state) + 1e-12),
        noise.estimate(c, sums),
    )


def _with_exposure_error(prior: Prior, data: Observation, is_shared: Array) -> Prior:
    """What the locations have in common goes to the shared effect, if there is one."""
    own, common = data.exposure_variance, prior.shared
    if own is not None and data.shared_variance is not None:
        moved = is_shared * data.shared_variance
        own = own - moved
        common = common._replace(variance=common.variance + moved.max(-1, keepdims=True))
    widened = prior.noise._replace(exposure_variance=own)
    return prior._replace(shared=common, noise=widened, lasting_variance=data.lasting_variance)


def judge(config: Config, state: Filter, data: Observation, message: weights.Message) -> Judged:
    """Each count against its forecast, given the past and the other locations."""
    c = config.constants
    prior = _with_exposure_error(predict(config, state), data, _is_shared(config, state))
    own, new = prior.own, (state.regime.periods_at_level == 0) & (config.learns > 0)
    forecast = own.log_rate + prior.shared.mean, own.variance + prior.shared.variance
    seen = counts.classify(
        config, data, *forecast, prior.to_former, prior.noise, state.reporting, new
    )

    weight = seen.usable * message.in_control / (1 + weights.prior_odds(c, state.regime, message))
    weight, likely = weight * _is_shared(config, state), seen.mean.clip(seen.low, seen.high)
    common = shared.condition(c, prior.shared, likely, seen.mean, prior.dispersion_index, weight)
    movement, apart = spread.update(
        c, state.movement, prior.noise.spread, common.move, prior.shared.variance
    )

    variance = own.variance + common.variance + apart.level + apart.transient
    transient = config.learns * state.levels.covariance[1, 1]
    law = residuals.predictive(prior.noise, seen.mean * common.ratio, variance, transient)
    residual = residuals.quantile_residual(seen, law, prior.noise)
    return Judged(prior, seen, common, movement, apart, law, residual)


def _update_levels(
    config: Config, state: Filter, judged: Judged, weight: weights.Weights, unclustered: Cells
) -> tuple[levels.Levels, Cells]:
    """The coefficients for the next period, and the variance that this one's count could lower."""
    c, (prior, seen, common, _, apart, law, residual) = config.constants, judged
    persistent = prior.noise.persistent * law.rate_variance
    if prior.lasting_variance is not None:
        persistent += prior.lasting_variance
    own, forecast = levels.disturbed(
        state.levels, prior.own, apart.level, apart.transient + persistent
    )
    precision = law.mean / (law.noise_index + (common.variance - persistent) * law.mean)
    huber = jnp.maximum(jnp.abs(residual.score) / c.outlier, 1)
    heaviness = c.tail_downweighting * prior.noise.tail_inverse_df * law.rate_share
    huber *= jnp.exp(jnp.clip(heaviness * (residual.score**2 - 1), 0, 3))
    precision *= (unclustered * weight.level + seen.first) / huber
    own = levels.update(own, forecast, residual.cases / law.mean, precision)

    move = jnp.log((residual.cases + 0.5) / (law.mean + 0.5))
    back = seen.usable * (1 - weight.in_control) * former.way_back(prior.to_former, move)
    jump = seen.start + jnp.where(weight.new_level, move, back)
    step = prior.noise.step_variance * (state.regime.periods_at_level > 0)
    own = levels.move(own, jump, step + weight.new_level * c.level_variance)
    return levels.decay(c, own), forecast.variance


def update(
    config: Config,
    state: Filter,
    judged: Judged,
    regime: weights.Regime,
    weight: weights.Weights,
    unclustered: Cells,
    in_baseline: Array | bool,
) -> Filter:
    """Estimate from a period. `unclustered` is each count's chance of being in no new cluster."""
    (prior, seen, common, movement, apart, law, residual), clock = judged, state.clock
    c, usable, against = config.constants, unclustered * seen.usable, weight.prior_odds
    usable *= residuals.alone(c, seen.usable * residual.score)
    if prior.noise.exposure_variance is not None:  # An uncertain exposure is not the counts' noise.
        usable *= prior.noise.exposure_variance * law.mean < 0.1 * law.noise_index
    own, unsure = _update_levels(config, state, judged, weight, unclustered)
    lasted, leaving = (
        state.regime.periods_at_level,
        weight.new_level | apart.fell | (seen.reporting.gap > 0.5),
    )

    error = residuals.error(seen, residual, law, prior.noise, clock.passes < PASSES).times(usable)
    log_ratio = seen.usable * odds.log_ratio(c.significant, residual.score, residual.information)
    lagged, error = weights.lag(c, state.lagged, error, against, log_ratio, in_baseline)
    scores = correlation.Scores(config.signs[0] * residual.score, usable, usable / (1 + against))
    correlations, recent = correlation.terms(
        prior.noise, state.recent, scores, law, unsure, apart.movement, apart.unusual
    )
    precision = (weight.level + seen.first) / law.noise_index
    totals = precision * residual.cases, precision * law.mean * jnp.exp(-prior.trend)
    return state._replace(
        levels=own,
        former=former.update(c, state.former, prior.trend, lasted, leaving),
        shared=shared.update(c, state.shared, prior.shared, common, weight.in_control),
        movement=movement,
        regime=regime._replace(periods_at_level=regime.periods_at_level + seen.first),
        sums=noise.add(state.sums, prior.noise, error, correlations, [*seen.gap_terms, *totals]),
        lagged=lagged,
        recent=recent,
        reporting=seen.reporting,
        clock=clock._replace(time=clock.time + clock.heading, left=clock.left - 1),
    )
