"""Which of a level, a drift, a slope and a season the baseline supports, and how large each is.

Each is a variance between the series of a category. A series' residuals are projected on the
component's shape; what the projections' squares hold beyond noise estimates the variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive.shrinkage import TINY, pooled_support

_CYCLES = 1.5  # of the season, that the baseline must hold
_FREQUENCIES = 48
_CALENDAR = (7, 12, 365.25 / 7, 365.25)

Series = Float[Array, "time category location"]


class Components(NamedTuple):
    """Variances on the log scale, each with the shape (category, 1)."""

    drift: Array  # of the level's random walk, a period
    slope: Array
    loading: Array
    season: Array
    sure_drift: Array  # what there is beyond doubt
    drift_margin: Array  # what there could be besides


def _project(series: Series, shapes: Array) -> Float[Array, "shape category location"]:
    shapes = jnp.asarray(shapes, series.dtype)
    return jnp.einsum("tjl,kt->kjl", series, shapes, precision=jax.lax.Precision.HIGHEST)


class Estimate(NamedTuple):
    """A variance, its standard error, and the share of it that the data support."""

    value: Array
    error: Array
    support: Array

    @property
    def supported(self) -> Array:
        """The variance, shrunk to 0 where it could be chance."""
        return self.support * self.value


def variance(projection: Array, noise: Array, signal: Array, bound: float = 16.0) -> Estimate:
    """The v in E[projection**2] = noise + v * signal, pooled over shapes and locations.

    A square counts for at most `bound` times its expectation, so one series cannot set v.
    """

    def refine(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        expected = noise + carry[0][None] * signal + TINY
        weight = signal / expected
        excess = (jnp.minimum(projection**2, bound * expected) - noise) / expected
        score, information = (weight[None] * jnp.stack([excess, weight])).sum((1, 3))[..., None]
        z = jnp.where(index == 0, score / jnp.sqrt(2 * information + TINY), carry[1])
        return jnp.maximum(score, 0.0) / (information + TINY), z, information

    zero = jnp.zeros_like(projection[0, :, :1])
    value, z, information = jax.lax.fori_loop(0, 5, refine, (zero, zero, zero))
    return Estimate(value, jnp.sqrt(2 / (information + TINY)), pooled_support(z))


def _walk_spectrum(frequency: Array) -> Array:
    """A random walk's power, less the part that first differences have counted as noise."""
    return jnp.maximum(0.25 / jnp.sin(jnp.pi * frequency) ** 2 - 0.5, 0.0)


def _waves(frequency: Array, periods: int) -> Array:
    angle = 2 * jnp.pi * frequency[:, None] * jnp.arange(periods, dtype=frequency.dtype)[None]
    return jnp.concatenate([jnp.cos(angle), jnp.sin(angle)])


def find_season(counts: Series, exposure: Series) -> Array:
    """The frequency whose power stands highest above its neighbours', or 0 if none stands out."""
    periods = len(counts)
    lengths = sorted({*range(3, 61), *_CALENDAR})
    lengths = np.array([length for length in lengths if max(2 * length, 16) <= periods])
    if not len(lengths):
        return jnp.zeros((), counts.dtype)
    mean = exposure * (counts.sum(0, keepdims=True) / (exposure.sum(0, keepdims=True) + TINY))
    residual = jnp.sqrt(counts + 0.25) - jnp.sqrt(mean + 0.25)
    residual -= (exposure > 0) * residual.mean(0, keepdims=True)
    residual /= jnp.sqrt((residual**2).sum(0, keepdims=True) + TINY)
    frequency = jnp.asarray(1 / lengths, counts.dtype)

    near = jnp.concatenate([frequency + step / periods for step in (0, -1, 1)])
    power = (_project(residual, _waves(near, periods)) ** 2).mean((1, 2)).reshape(2, 3, -1).sum(0)
    peak, beside = power[0], power[1:].max(0)
    # A few cycles cannot tell 52 periods from 54, so the calendar's lengths win a near tie.
    best = jnp.argmax((peak - beside) * np.where(np.isin(lengths, _CALENDAR), 1.1, 1.0))
    error = 6 / counts[0].size ** 0.5
    return jnp.where(peak[best] > (1.2 + error) * beside[best], frequency[best], 0.0)


def supported(frequency: Array, periods: int) -> Array:
    """The season's frequency if the baseline holds enough cycles of it, else 0."""
    return jnp.where(frequency * periods >= _CYCLES, frequency, 0.0)


def estimate(
    residual: Series, weight: Series, swing: Array, frequency: Array, overdispersed: Array
) -> Components:
    """From relative residuals, their precisions, and the shared effect's swing about its mean.

    `overdispersed` is the share of each category's variance beyond Poisson's: such series drift.
    """
    periods, dtype = len(residual), residual.dtype
    total = weight.sum(0, keepdims=True) + TINY
    weighted = weight * (residual - (weight * residual).sum(0, keepdims=True) / total)
    mean_weight = total / periods
    time = jnp.arange(periods, dtype=dtype)

    # The slowest cosine belongs to the slope, unless the baseline is too short to tell them apart.
    order = jnp.arange(1 if periods < 16 else 2, min(periods // 2 + 1, _FREQUENCIES), dtype=dtype)
    cosines = jnp.cos(jnp.pi / periods * order[:, None] * (time[None] + 0.5))
    off_season = (frequency == 0) | (jnp.abs(order - 2 * periods * frequency) > 1.5)
    spectrum = (off_season * _walk_spectrum(order / (2 * periods)))[:, None, None]
    information = _project(weight, cosines**2)
    walk = variance(_project(weighted, cosines), information, spectrum * mean_weight * information)
    drift = walk.value * jnp.maximum(walk.support, overdispersed[:, None])

    def beyond_drift(projection: Array, information: Array, frequency: Array) -> Array:
        noise = information * (1 + mean_weight * drift[None] * _walk_spectrum(frequency))
        return variance(projection, noise, information**2).supported

    def along(shape: Array, frequency: Array) -> Array:
        shape = shape - (weight * shape).sum(0, keepdims=True) / total
        sums = (weighted * shape).sum(0)[None], (weight * shape**2).sum(0)[None]
        return beyond_drift(*sums, frequency)

    slowest = jnp.asarray(0.5 / periods, dtype)
    seasonal = jnp.where(frequency > 0, frequency, slowest)
    waves = _waves(seasonal[None], periods)
    season = beyond_drift(_project(weighted, waves), _project(weight, waves**2), seasonal)
    slope = along(time[:, None, None], slowest)
    return Components(
        drift,
        slope,
        along(swing, seasonal),
        (frequency > 0) * season,
        walk.value * jnp.maximum(3 * walk.support - 2, 0.0),
        overdispersed[:, None] * jnp.minimum(2 * walk.error, 0.03),
    )
