"""What the filter needs before its first period, from a robust two-way fit of the baseline."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive import components, dispersion, levels
from posstend_jax.methods.adaptive.components import Series
from posstend_jax.methods.adaptive.dispersion import Dispersion
from posstend_jax.methods.adaptive.shared import inlier_weight, shared_effect
from posstend_jax.methods.adaptive.shrinkage import TINY
from posstend_jax.tensor.fusion import materialise

_ROUNDS = 5


class Prior(NamedTuple):
    """The filter's starting point and its fixed variances."""

    levels: levels.Levels
    noise: Float[Array, "state category 1"]
    sure_drift: Float[Array, "category 1"]
    drift_margin: Float[Array, "category 1"]
    moments: Float[Array, "moment category location"]  # of the dispersion, worth two periods
    shared: Float[Array, "category 1"]  # the log-rate of the first period
    usual_shared: Float[Array, "category 1"]


class _Fit(NamedTuple):
    level: Array  # (1, category, location)
    shared: Array  # (time, category, 1)
    mean: Series
    uncertainty: Series
    dispersion: Dispersion  # with a time axis of 1


def follow(shared: Array, counted: Array, forecast: Array) -> Array:
    """The next forecast of the shared log-rate: this period's, smoothed where cases are few."""
    return shared + jnp.log((10 + counted) / (10 + forecast))


def _previous(series: Series) -> Series:
    return jnp.concatenate([jnp.zeros_like(series[:1]), series[:-1]])


def _noise_moments(counts: Series, exact: Series, fit: _Fit, drift: Array | float = 0.0) -> Array:
    """The dispersion's moments from first differences, which no trend or season inflates."""
    spread = 1 + fit.mean * (fit.uncertainty + dispersion.relative(fit.dispersion, fit.mean))
    error = materialise(
        dispersion.bounded_error(counts, fit.mean, spread) / jnp.sqrt(fit.mean + TINY)
    )
    squared = jnp.where(_previous(exact) > 0, (error - _previous(error)) ** 2 / 2, error**2)
    known = fit.uncertainty + drift / 2
    return dispersion.moments(
        fit.dispersion, materialise(squared * fit.mean), fit.mean, known, exact
    ).sum(1)


def _two_way(counts: Series, exposure: Series, exact: Series) -> _Fit:
    locations = counts.shape[-1]
    used = (exposure > 0).astype(counts.dtype)
    sums = [array.sum((0, 2), keepdims=True) for array in (counts, exposure)]
    rate = jnp.where(sums[1] > 0, (sums[0] + 0.5) / (sums[1] + TINY), 1 / (exposure.max() + TINY))

    def refine(_: Array, fit: _Fit) -> _Fit:
        linear, quadratic = (fit.dispersion.own * part for part in fit.dispersion[:2])
        shared = shared_effect(counts, exposure * rate * fit.level, used, linear, quadratic)
        unit = exposure * rate * shared.ratio
        mean = unit * fit.level
        spread = 1 + linear + (quadratic + shared.variance) * mean
        weight = used * jnp.sqrt(inlier_weight(counts, mean, spread)) / spread
        counted, expected = ((weight * part).sum(0, keepdims=True) for part in (counts, mean))
        # Each location is fitted against the others, so with few of them a full step overshoots.
        level = fit.level * ((counted + 0.1) / (expected + 0.1)) ** (1 - 1 / max(locations, 2))
        log_shared = follow(jnp.log(rate), shared.counted, shared.forecast)
        fit = _Fit(level, log_shared, unit * level, shared.variance, fit.dispersion)
        estimate = dispersion.estimate(_noise_moments(counts, exact, fit))
        return fit._replace(dispersion=Dispersion(*(part[None] for part in estimate)))

    level = (counts.sum(0, keepdims=True) + 0.1) / (rate * exposure.sum(0, keepdims=True) + 0.1)
    wide = Dispersion(jnp.zeros_like(rate), jnp.full_like(rate, 0.25), jnp.ones_like(level), level)
    start = _Fit(level, jnp.zeros_like(counts[..., :1]), counts, counts, wide)
    fit = jax.lax.fori_loop(0, _ROUNDS, refine, start)
    if locations == 1:
        return fit._replace(shared=jnp.broadcast_to(jnp.log(rate), counts.shape))
    return fit


def fit_prior(counts: Series, exposure: Series, exact: Series, frequency: Array) -> Prior:
    """Counts and exposure are 0 in a missing cell; `exact` is 0 there and in a suppressed one."""
    periods = len(counts)
    fit = _two_way(counts, exposure, exact)
    spread = 1 + fit.mean * (fit.uncertainty + dispersion.relative(fit.dispersion, fit.mean))
    precision = fit.mean / spread
    residual = (counts - fit.mean) / (fit.mean + TINY) * inlier_weight(counts, fit.mean, spread)
    usual_shared = fit.shared.mean(0)
    swing = _previous(fit.shared - usual_shared[None])
    overdispersed = 1 - (precision.sum((0, 2)) + TINY) / (
        (fit.mean / (1 + fit.mean * fit.uncertainty)).sum((0, 2)) + TINY
    )
    found = components.estimate(
        *materialise((residual, precision)), swing, frequency, overdispersed
    )

    # The levels are shrunk towards the category's rate, all the way if they plainly share it.
    level, information = fit.level[0], precision.sum(0)
    even = information / level
    centre = (information.sum(-1, keepdims=True) + TINY) / (even.sum(-1, keepdims=True) + TINY)
    level, even = level / centre, even * centre
    between = components.variance(
        ((level - 1) * even)[None], even[None], even[None] ** 2, 1e9
    ).supported
    first = jnp.minimum(between, jnp.minimum(3 * periods / (information + TINY), 1.0))
    shrunk = (1 + between * information) / (1 + between * even)
    log_level = jnp.log(shrunk) * (1 - first / (between + TINY))

    cell = jnp.ones_like(level)
    variances = jnp.stack([first + found.drift * periods / 3, *(cell * v for v in found[1:4])])
    variances = jnp.concatenate([variances, variances[-1:]])
    middle = (periods - 1) / 2  # The level is known best there, and the slope pivots on it.
    covariance = levels.diagonal(variances).at[0, 0].add(middle**2 * variances[1])
    covariance = covariance.at[(0, 1), (1, 0)].set(-middle * variances[1:2])
    mean = jnp.zeros_like(variances).at[0].set(log_level)

    slow = jnp.stack([*found[1:4], found.season]) / (8 * periods)
    return Prior(
        levels.Levels(mean, covariance),
        jnp.concatenate([found.drift[None], slow]),
        found.sure_drift,
        found.drift_margin,
        _noise_moments(counts, exact, fit, found.drift[None]) * 2 / periods,
        fit.shared[0] + jnp.log(centre),
        usual_shared + jnp.log(centre),
    )
