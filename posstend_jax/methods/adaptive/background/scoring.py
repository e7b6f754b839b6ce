"""A count against its forecast, on the normal scale, and what its error says of the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.charts import scores
from posstend_jax.methods.adaptive import constants
from posstend_jax.methods.adaptive.background import noise
from posstend_jax.methods.adaptive.background.levels import Cells
from posstend_jax.tensor.fusion import materialise


class Predictive(NamedTuple):
    """The negative-binomial forecast of each count."""

    mean: Cells
    noise: Cells  # the variance over the mean, were the mean known
    spread: Cells  # the same, with the doubt about the mean
    swings: Cells  # the share of the variance that comes from swings in the rate


def predictive(now: noise.Noise, mean: Cells, log_variance: Cells) -> Predictive:
    """The forecast about a mean whose logarithm has this variance."""
    mean = materialise(jnp.maximum(mean, 1e-6))
    own = materialise(now.spread(mean))
    spread = materialise(own + log_variance * mean)
    return Predictive(
        mean, own, spread, jnp.minimum(now.factor * now.quadratic * mean, own) / spread
    )


def _with_tails(z: Float[Array, "2 category location"], now: noise.Noise, swings: Cells) -> Array:
    """Allow for an estimated variance, and for heavy tails in the swings.

    Far out, a sum is large because one of its parts is, so the less surprising part decides.
    """
    z = z * jax.lax.rsqrt(1 - 2 * now.own_doubt)[None]
    doubt = (now.own_doubt + now.doubt)[None]
    plain = jnp.abs(scores.from_student(z, doubt))
    alone = z * jax.lax.rsqrt(swings + 1e-8)[None]
    swing = jnp.abs(scores.from_student(alone, jnp.maximum(now.tail, doubt)))
    swing = jnp.maximum(swing, constants.TAIL.least_share * jnp.abs(z))
    return jnp.sign(z) * jnp.minimum(plain, swing)


def score(low: Cells, high: Cells, forecast: Predictive, now: noise.Noise) -> scores.Interval:
    """The normal score of a count that lies from `low` to `high`."""
    ends = scores.normal_interval(low, high, forecast.mean, (forecast.spread - 1) / forecast.mean)
    return scores.interval(_with_tails(ends, now, forecast.swings))


def error(
    count: Cells,
    unknown: Cells,
    z: scores.Interval,
    forecast: Predictive,
    now: noise.Noise,
    rough: Array,
) -> noise.Error:
    """What a count says of the noise. A suppressed one has this `unknown` share of its variance.

    Once the variance is no longer `rough`, a rise beyond the bound is a swing or an
    outbreak, and teaches the tail alone.
    """
    mean, own, spread, swings = forecast
    square = noise.bounded_square(count, mean, spread) + unknown * spread - (spread - own)
    beyond = z.beyond(constants.BOUND)
    weight = (own / spread) ** 2 / (1 + 0.5 / mean) * (rough | (z.ends[0] < constants.BOUND))
    # The chance of a score beyond the bound grows with the square of the swings' share.
    reach = swings**2
    tail = reach * (noise.tail_step(beyond) + reach * now.tail)
    return noise.Error(mean, square, weight, tail, reach**2)
