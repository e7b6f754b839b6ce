"""How far the delay model's past forecasts were out: weights for its fits, and its variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from posstend_jax.delays.config import Config
from posstend_jax.delays.groups import Groups, correlations

_VARIANCES = np.geomspace(0.0005, 2, 9)  # Of the log odds of being reported.
_BATCHING = np.array([0.0, 0.7, 3.0])  # The variance beyond the binomial's, as a multiple of it.


class Backtest(NamedTuple):
    """Forecasts made on past report dates, for periods of some ages, and what has come since."""

    reported: Float[Array, "date age series"]
    arrived: Float[Array, "date age series"]
    growth: Float[
        Array, "fit date age series"
    ]  # log((reported + arrived) / reported), as forecast.
    weight: Float[Array, "date age series"]


def _split(test: Backtest, growth: Array) -> tuple[Array, Array]:
    """The expected `reported` and `arrived`, given their sum."""
    total = test.reported + test.arrived
    return total * jnp.exp(-growth), -total * jnp.expm1(-growth)


def fit_weights(test: Backtest, config: Config) -> Float[Array, "fit age"]:
    """Weights that fall steeply with each fit's mean absolute error."""
    scale = test.weight / (1 + test.reported + test.arrived) ** 0.25
    miss = jax.vmap(lambda growth: jnp.abs(_split(test, growth)[1] - test.arrived))(test.growth)
    loss = (scale[None] * miss).sum((1, 3)) + 1e-6
    return jax.nn.softmax(-config.selection * jnp.log(loss), 0)


def error_variance(
    test: Backtest, weights: Float[Array, "fit age"], groups: Groups, config: Config
) -> tuple[Float[Array, "age series"], Float[Array, "age series"], Float[Array, "2 series"]]:
    """The usual variance of the log odds as v + b / (n p (1 - p)), for n cases.

    Returns v, b, and the correlations of the errors within a category and within a location.
    v and b are posterior means over a grid, from the errors in the empirical logit. A series' own
    errors count, and so do the mean evidence of its category, its location and the table.
    """
    early, late = _split(test, (weights[:, None, :, None] * test.growth).sum(0))
    error = jnp.log((test.arrived + 0.5) / (late + 0.5) * (early + 0.5) / (test.reported + 0.5))
    sampling = (early + 0.25) / (early + 0.5) ** 2 + (late + 0.25) / (late + 0.5) ** 2
    cases = early * late / (early + late + 1e-6)
    weight = test.weight * cases / (cases + 1)  # The logit of a few cases says little.
    grid = np.stack(np.meshgrid(_VARIANCES, _BATCHING), -1).reshape(-1, 2)
    grid = jnp.asarray(grid, error.dtype)

    def evidence(point: Array) -> Array:
        extra = point[0] + point[1] * sampling
        usual, wide = sampling + extra, sampling + config.disturbed_variance * extra
        density = (1 - config.disturbed) * jax.lax.rsqrt(usual) * jnp.exp(-(error**2) / usual / 2)
        density += config.disturbed * jax.lax.rsqrt(wide) * jnp.exp(-(error**2) / wide / 2)
        return (weight * jnp.log(density + 1e-4)).sum(0)

    own = jax.lax.map(evidence, grid)
    active = (weight.sum(0) > 0).astype(own.dtype)[None]
    pooled = sum(
        total(own) / jnp.maximum(total(active), 1)
        for total in (groups.category, groups.location, groups.table)
    )
    alone = groups.table(active) <= 1
    posterior = jax.nn.softmax(jnp.where(alone, own, config.error_evidence * (own + pooled)), 0)
    variance = jnp.exp((posterior * jnp.log(grid[:, 0, None, None])).sum(0))
    batching = (posterior * grid[:, 1, None, None]).sum(0)

    inflation = 1 + config.disturbed * (config.disturbed_variance - 1)
    extra = inflation * (variance[None] + batching[None] * sampling)
    residual, signal = error * jax.lax.rsqrt(sampling + extra), weight * extra / (sampling + extra)
    young = (each[:, :2].reshape(-1, each.shape[2]) for each in (residual, signal))
    return variance, batching, correlations(groups.pair_sums(*young))
