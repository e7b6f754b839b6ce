"""The distribution of a final count: the count so far, less corrections, plus late reports."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erf
from jaxtyping import Array, Float

from posstend_jax.delays.config import Config
from posstend_jax.delays.levels import Forecast, jump_variance, observe
from posstend_jax.delays.shares import Shares


def negative_binomial_cdf(count: Array, mean: Array, size: Array) -> Array:
    """P(X <= count), exact up to 3 and otherwise by the Camp-Paulson approximation."""
    a, b = 1 / (9 * (count + 1)), 1 / (9 * size)
    ratio = jnp.exp(jnp.log(mean / (count + 1)) / 3)
    z = (1 - a - (1 - b) * ratio) * jax.lax.rsqrt(a + b * ratio**2)
    term = exact = jnp.exp(-size * jnp.log1p(mean / size))
    for k in range(1, 4):
        term = term * (size + k - 1) / k * mean / (mean + size)
        exact = exact + term * (count >= k)
    return jnp.where(count < 4, exact, jnp.maximum(exact, (1 + erf(z / 2**0.5)) / 2))


def mixture_quantiles(
    levels: Float[Array, " quantile"],
    weight: Float[Array, "part cell"],
    mean: Float[Array, "part cell"],
    size: Float[Array, "part cell"],
) -> Float[Array, "quantile cell"]:
    """The least whole numbers at which a mixture of negative binomials reaches each level.

    Any weight that the parts lack of 1 is on 0.
    """
    mean = jnp.maximum(mean, 1e-9)
    sd = jnp.sqrt(mean + mean**2 / size)
    # Cantelli's inequality bounds each part's quantile, and so the mixture's.
    reach = jnp.sqrt(levels / (1 - levels))[:, None]
    high = jnp.ceil(mean.max(0)[None] + reach * sd.max(0)[None])

    def middle(low: Array, high: Array) -> Array:
        return jnp.floor((low + high) / 2)

    def is_open(bounds: tuple[Array, Array]) -> Array:
        return ((middle(*bounds) > bounds[0]) & (middle(*bounds) < bounds[1])).any()

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        point = jnp.maximum(middle(*bounds), 0)
        parts = zip(weight[:, None], mean[:, None], size[:, None], strict=True)
        above = sum(w * (1 - negative_binomial_cdf(point, m, s)) for w, m, s in parts)
        reached = above <= 1 - levels[:, None]
        return jnp.where(reached, bounds[0], point), jnp.where(reached, point, bounds[1])

    return jax.lax.while_loop(is_open, halve, (jnp.full_like(high, -1), high))[1]


def late_reports(shares: Shares, forecast: Forecast, config: Config) -> tuple[Array, Array, Array]:
    """The weights, means and sizes of a mixture of negative binomials for the reports to come.

    Its four parts have the level jump or not, and the period's delays disturbed or not.
    """
    count, arrived = shares.reported * shares.kept, shares.arrived
    late, seen, parts = 1 - arrived, arrived > 0, []
    known = ~jnp.isnan(forecast.level)
    level = jnp.where(known, forecast.level, jnp.log((count + 0.5) / jnp.maximum(arrived, 1e-6)))
    for jumped, chance in enumerate((1 - config.jump, config.jump)):
        for disturbed, prior in enumerate((1 - config.disturbed, config.disturbed)):
            centre = level + jumped * config.jump_mean
            of_level = forecast.level_variance + jumped * jump_variance(level, config)
            of_error = forecast.error_variance
            of_error += disturbed * (config.disturbed_variance - 1) * shares.variance
            # Moments of the log rates of the reports that are in and of those to come.
            early = of_level - 2 * late * forecast.covariance + late**2 * of_error
            rest = of_level + 2 * arrived * forecast.covariance + arrived**2 * of_error
            both = of_level + (arrived - late) * forecast.covariance - arrived * late * of_error
            rate = jnp.maximum(arrived * jnp.exp(centre - late * forecast.error), 1e-9)
            gain, fall, likelihood = observe(count, rate, early)
            centre += seen * gain * (of_level - late * forecast.covariance)
            error = forecast.error + seen * gain * (forecast.covariance - late * of_error)
            odds = late * jnp.exp(jnp.clip(error, -20, 20))
            mean = jnp.exp(centre) * odds / (odds + arrived)
            variance = rest - seen * both**2 * fall + config.persistence * late * shares.variance
            parts.append((jnp.log(chance * prior) + seen * likelihood, mean, variance))
    weight, mean, variance = (jnp.stack(each) for each in zip(*parts, strict=True))
    # What is left of the weight is the chance that an outage is none, and nothing more will come.
    weight = jax.nn.softmax(weight, 0) * (1 - config.true_silence * (shares.outage > 0))[None, None]
    return weight, mean, 1 / jnp.clip(variance, 1e-6, 3)


def final_counts(
    shares: Shares, forecast: Forecast, levels: Float[Array, " quantile"], config: Config
) -> tuple[Float[Array, "time series"], Float[Array, "quantile time series"]]:
    """The mean and the quantiles of each final count less the count so far.

    The distances of the late reports' and the corrections' quantiles from their medians are added
    in quadrature. That is exact if both are normal or either is certain.
    """
    weight, mean, size = (x.reshape(len(x), -1) for x in late_reports(shares, forecast, config))
    count = shares.reported.reshape(1, -1)
    removed = count * (1 - shares.kept.reshape(1, -1))
    levels = jnp.append(levels, 0.5)
    gains = mixture_quantiles(levels, weight, mean, size)
    spread = (shares.kept_variance * shares.kept**2 / (1 - shares.kept + 1e-6) ** 2).reshape(1, -1)
    losses = mixture_quantiles(1 - levels, 1 + 0 * count, removed, 1 / jnp.clip(spread, 1e-3, 3))
    distance = jnp.hypot(gains[:-1] - gains[-1:], losses[:-1] - losses[-1:])
    quantiles = gains[-1:] - losses[-1:] + jnp.sign(levels[:-1, None] - 0.5) * jnp.round(distance)
    expected = (weight * mean).sum(0, keepdims=True) - removed
    shape = shares.reported.shape
    unknown = jnp.isnan(forecast.level) & (shares.arrived == 0)
    return jnp.where(unknown, jnp.nan, expected.reshape(shape)), quantiles.reshape(-1, *shape)
