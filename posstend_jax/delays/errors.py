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
_GRID = np.stack(np.meshgrid(_VARIANCES, _BATCHING), -1).reshape(-1, 2)
_LATEST = 4  # Every age below this is tested.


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


class Errors(NamedTuple):
    """How past periods' cases fell before and after a report date, and how that was forecast."""

    reported: Float[Array, "date age series"]
    arrived: Float[Array, "date age series"]
    early: Float[Array, "date age series"]
    late: Float[Array, "date age series"]
    weight: Float[Array, "date age series"]

    @classmethod
    def of(cls, test: Backtest, weights: Float[Array, "fit age"]) -> "Errors":
        """Of the fits' weighted forecast."""
        expected = _split(test, (weights[:, None, :, None] * test.growth).sum(0))
        return cls(test.reported, test.arrived, *expected, test.weight)

    def by_category(self, groups: Groups) -> "Errors":
        """Of the totals over the locations whose forecasts can be tested."""

        def total(values: Array) -> Array:
            tested = jnp.where(self.weight > 0, values, 0)
            return tested.reshape(*values.shape[:2], *groups).sum(2)

        cases = self.reported + self.arrived
        weight = total(self.weight * cases) / (total(cases) + 1e-6)
        return Errors._make([*map(total, self[:4]), weight])


class ErrorVariance(NamedTuple):
    """The usual variance of the log odds is `steady + batching / (n p (1 - p))`, for n cases."""

    steady: Float[Array, "age series"]
    batching: Float[Array, "age series"]


def _logit_errors(errors: Errors) -> tuple[Array, Array, Array]:
    """Those of the empirical logit, with their binomial variances and their weights."""
    reported, arrived, early, late, weight = errors
    error = jnp.log((arrived + 0.5) / (late + 0.5) * (early + 0.5) / (reported + 0.5))
    sampling = (early + 0.25) / (early + 0.5) ** 2 + (late + 0.25) / (late + 0.5) ** 2
    cases = early * late / (early + late + 1e-6)
    return error, sampling, weight * cases / (cases + 1)  # The logit of a few cases says little.


def _evidence(
    error: Array, sampling: Array, weight: Array, config: Config
) -> Float[Array, "point age series"]:
    """The log likelihood of `_logit_errors` at each point of the grid."""

    def at(point: Array) -> Array:
        extra = point[0] + point[1] * sampling
        usual, wide = sampling + extra, sampling + config.disturbed_variance * extra
        density = (1 - config.disturbed) * jax.lax.rsqrt(usual) * jnp.exp(-(error**2) / usual / 2)
        density += config.disturbed * jax.lax.rsqrt(wide) * jnp.exp(-(error**2) / wide / 2)
        return (weight * jnp.log(density + 1e-4)).sum(0)

    return jax.lax.map(at, jnp.asarray(_GRID, error.dtype))


def _posterior_mean(evidence: Float[Array, "point age series"]) -> ErrorVariance:
    """That of `steady` is geometric, as its grid is."""
    posterior, grid = jax.nn.softmax(evidence, 0), jnp.asarray(_GRID, evidence.dtype)
    steady = jnp.exp((posterior * jnp.log(grid[:, 0, None, None])).sum(0))
    return ErrorVariance(steady, (posterior * grid[:, 1, None, None]).sum(0))


def series_variance(
    errors: Errors, groups: Groups, config: Config
) -> tuple[ErrorVariance, Float[Array, "2 series"]]:
    """Each series' variance, and the errors' correlations within a category and a location.

    A series' own errors count, and so do the mean evidence of its category, its location and the
    table.
    """
    error, sampling, weight = _logit_errors(errors)
    own = _evidence(error, sampling, weight, config)
    active = (weight.sum(0) > 0).astype(own.dtype)[None]
    pooled = sum(
        total(own) / jnp.maximum(total(active), 1)
        for total in (groups.category, groups.location, groups.table)
    )
    alone = groups.table(active) <= 1
    found = _posterior_mean(jnp.where(alone, own, config.error_evidence * (own + pooled)))

    inflation = 1 + config.disturbed * (config.disturbed_variance - 1)
    extra = inflation * (found.steady[None] + found.batching[None] * sampling)
    residual, signal = error * jax.lax.rsqrt(sampling + extra), weight * extra / (sampling + extra)
    young = (each[:, :2].reshape(-1, each.shape[2]) for each in (residual, signal))
    return found, correlations(groups.pair_sums(*young))


def total_variance(totals: Errors, config: Config) -> tuple[ErrorVariance, Float[Array, ""]]:
    """Each total's variance, and the correlation between the errors of its latest periods."""
    logits = _logit_errors(totals)
    found = _posterior_mean(_evidence(*logits, config))
    error, sampling, weight = (each[:, :_LATEST] for each in logits)
    whole = sampling + found.steady[None, :_LATEST] + found.batching[None, :_LATEST] * sampling
    terms = jnp.sqrt(weight / whole) * error
    others = max(terms.shape[1] - 1, 1)
    together = (terms * (terms.sum(1, keepdims=True) - terms)).sum() / others
    beyond_chance = (terms**2 - weight * sampling / whole).sum()
    # One error's worth of prior weight keeps the correlation near 0 where the errors are chance.
    return found, jnp.clip(together / (jnp.maximum(beyond_chance, 0) + 1), 0, 1)
