"""The online decomposition's state, and its step: forecast, judge, and then learn."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from posstend_jax.charts.cusum import Direction, signs_of
from posstend_jax.decomposition.directional import length_along
from posstend_jax.decomposition.objective.problem import Problem
from posstend_jax.decomposition.objective.roughness import Roughness
from posstend_jax.methods.paper.online import background
from posstend_jax.methods.paper.online.background import Background
from posstend_jax.methods.paper.online.moments import mean_and_spread
from posstend_jax.tensor.products import Matrices
from posstend_jax.tensor.serialising import serialisable

LEAST_MEAN = 1e-4  # A forecast below this would make one case count for more than 100 deviations.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """`online_chart`'s arguments, checked. `moments` and `centre` follow from the lambdas."""

    bases: Matrices
    roughness: Roughness
    dispersion: Array | None
    lambdas: Array
    moments: Array
    centre: Array
    smoothing: Array
    discount: Array
    drift: Array
    direction: Direction = field(metadata={"static": True})
    memory: float | None = field(metadata={"static": True})


class Average(NamedTuple):
    """Each cell's exponentially weighted sum of residuals, and its in-control cumulants."""

    total: Array
    variance: Array
    third: Array
    fourth: Array


@serialisable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OnlineState:
    """The state of `online_chart`, of fixed size, and what it says of the last period.

    Attributes:
        statistic: The largest standardised directional statistic, less its in-control mean.
        cusum: The chart's value.
        expected: Each cell's forecast, made before its count was seen.
        score: Each cell's smoothed residual, in standard deviations. It is 0 where the count is
            missing, or is the first of its series.
        hotspot: The part of `score` beyond the lambda that gave the statistic.
    """

    statistic: Float[Array, ""]
    cusum: Float[Array, ""]
    expected: Float[Array, "*cell"]
    score: Float[Array, "*cell"]
    hotspot: Float[Array, "*cell"]
    average: Average
    background: Background
    seen: Bool[Array, "*cell"]

    def restarted(self) -> "OnlineState":
        """After an alarm: the chart and smoothed residuals start afresh. The background stays."""
        cusum, average = jax.tree.map(jnp.zeros_like, (self.cusum, self.average))
        return replace(self, cusum=cusum, average=average)


def period_of(problem: Problem, index: Array | int, length: int = 1) -> Problem:
    """One period of an aligned problem, or `length` of them."""

    def cut(array: Array) -> Array:
        return array if array.shape[-1] == 1 else lax.dynamic_slice_in_dim(array, index, length, -1)

    counts, population, covariates = jax.tree.map(
        cut, (problem.counts, problem.population, problem.covariates)
    )
    return problem._replace(counts=counts, population=population, covariates=covariates)


def learn(settings: Settings, baseline: Problem) -> OnlineState:
    """The state after the baseline's periods, which teach the background and are not judged."""

    def one(index: Array, last: Background) -> Background:
        gram = background.period_gram(
            period_of(baseline, index), last.standardising, settings.memory
        )
        return background.update(gram, background.discounted(gram.design, last, settings.discount))

    first = background.first_background(baseline, period_of(baseline, 0), settings.memory)
    fit = lax.fori_loop(0, baseline.counts.shape[-1], one, first)
    seen = (baseline.observed()[1] > 0).any(-1)
    zero, cells = _nan_unless_sound(fit), jnp.zeros(seen.shape, baseline.dtype)
    return OnlineState(zero, zero, cells, cells, cells, Average(*[cells] * 4), fit, seen)


def advance(settings: Settings, period: Problem, state: OnlineState) -> OnlineState:
    """The state after one more period."""
    gram = background.period_gram(period, state.background.standardising, settings.memory)
    past = background.discounted(gram.design, state.background, settings.discount)
    expected, uncertainty = (part[..., 0] for part in background.forecast(gram, past))
    counts, population = (part[..., 0] for part in period.observed())
    judged = state.seen & (population > 0)

    dispersion = 0 if period.dispersion is None else period.dispersion[..., 0]
    residual = _residual(counts, jnp.where(judged, expected, 1), uncertainty, dispersion)
    kept = 1 - settings.smoothing
    parts = enumerate(zip(state.average, residual, strict=True), 1)
    average = Average(*(kept**k * old + jnp.where(judged, new, 0) for k, (old, new) in parts))
    spread = jnp.sqrt(jnp.where(judged, average.variance, 1))
    score = jnp.where(judged, average.total / spread, 0)
    shape = average.third / spread**3, average.fourth / spread**4
    statistic, hotspot = _best_lambda(
        settings, score, *mean_and_spread(settings.moments, *shape, judged)
    )
    statistic = jnp.where(judged.any(), statistic, 0)

    fit = background.update(gram, past)
    statistic += _nan_unless_sound(fit)
    cusum = jnp.maximum(state.cusum + statistic - settings.drift, 0)
    seen = state.seen | (population > 0)
    return OnlineState(statistic, cusum, expected, score, hotspot, average, fit, seen)


def _residual(counts: Array, mean: Array, uncertainty: Array, dispersion: Array | int) -> Average:
    """Pearson's residual, with the forecast's error as more dispersion, and its cumulants."""
    floored = jnp.maximum(mean, LEAST_MEAN)
    inflation = 1 + (dispersion + uncertainty) * floored
    deviation = jnp.sqrt(floored * inflation)
    # The error of a forecast is about as likely either way, so it is taken to be normal.
    share, one = (1 + dispersion * floored) / inflation, jnp.ones_like(mean)
    third = share * (1 + 2 * dispersion * floored) / deviation
    fourth = share * (1 / deviation**2 + 6 * dispersion * share)
    return Average((counts - mean) / deviation, one, third, fourth)


def _best_lambda(
    settings: Settings, score: Array, mean: Array, spread: Array
) -> tuple[Array, Array]:
    """The period's statistic, and the hot-spots at the side and lambda that gave it."""
    signs, cells = (
        jnp.array(signs_of(settings.direction), score.dtype),
        tuple(range(2, score.ndim + 2)),
    )
    signs = jnp.expand_dims(signs, (1, *cells))
    sided = signs * score[None, None]
    effect = sided - jnp.expand_dims(settings.lambdas, (0, *cells))
    standardised = (length_along(effect, sided, cells) - mean) / spread
    side, best = jnp.unravel_index(standardised.argmax(), standardised.shape)
    hotspot = signs[side, 0] * jnp.maximum(signs[side, 0] * score - settings.lambdas[best], 0)
    return standardised.max() - settings.centre, hotspot


def _nan_unless_sound(fit: Background) -> Array:
    """0, or NaN once a bad value has spoilt the fit."""
    return jnp.where(jnp.isfinite(fit.smooth).all(), 0, jnp.nan).astype(fit.smooth.dtype)
