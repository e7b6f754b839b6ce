"""The period's statistic: the paper's h'r / |h| on the score scale, maximised over lambdas.

Here h = (z - lambda)+. Its null mean and variance have closed forms, so no simulation standardises
it. At a small lambda, which looks for many weak hot-spots, cells are weighed by what they say about
a rate ratio, and the recent past gives a second direction, as hot-spots last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.monitoring.adaptive.shrinkage import TINY, support
from posstend_jax.monitoring.fusion import once
from posstend_jax.monitoring.scores import Interval, density, upper_tail

_MEMORY = 0.8
_HISTORY = 150  # periods over which the statistic's own mean and variance are followed
_TRUST = 3  # periods that the model's own mean and variance are worth
_CENTRE, _SCALE = 0.25, 0.85  # of the maximum, in control; the limit absorbs what they miss


class History(NamedTuple):
    """Discounted sums of each component's past values."""

    periods: Array
    total: Array
    squares: Array


def remember(memory: Array, score: Array) -> Array:
    """A moving average of the scores with unit variance in control."""
    return _MEMORY * memory + (1 - _MEMORY**2) ** 0.5 * jnp.clip(score, -4.0, 4.0)


def _dense(lambdas: Array) -> Array:
    """Near 1 for a lambda that keeps many cells, and near 0 for one that keeps few."""
    return jnp.exp(-((lambdas / 2.3) ** 4))


def components(
    z: Interval, memory: Array, used: Array, precision: Array, coupling: Array, lambdas: Array
) -> Float[Array, " lambdas"]:
    """One standardised statistic a lambda.

    `precision` is mean / sd. Two locations' scores have correlation `-coupling_i * coupling_k`,
    because they estimate the shared effect for each other.
    """
    cells, squares = jnp.stack([used, used * precision**2]).sum((1, 2))
    precision = once(precision * jnp.sqrt((cells + TINY) / (squares + TINY)))

    def one(lam: Array) -> Array:
        tail, height, tilt = once((upper_tail(lam), density(lam), jnp.exp(-((lam / 1.6) ** 4))))
        with_score = 2 * height - lam * tail  # E[h Z Z]; E[h Z] is `tail`
        variance = (3 + lam**2) * tail - lam * height - tail**2
        usual_h2 = (1 + lam**2) * tail - lam * height

        h = jnp.maximum(z.mean - lam, 0.0)
        beyond = jnp.where(z.ends > lam, (z.ends - lam) * z.height + z.above, tail)
        projection = jnp.where(z.per_mass > 0, (beyond[0] - beyond[1]) * z.per_mass, h * z.mean)
        # Two weighted sums: of h z in this period, and of z along the recent past's direction.
        weight = used * (1 + tilt * (precision - 1))
        weight = jnp.stack([weight, weight * jnp.maximum(memory - 2 * (lam - 1), 0.0)])
        value = jnp.stack([projection - tail, z.mean])
        h2 = jnp.stack([h**2 - usual_h2, jnp.zeros_like(h)])
        weight, value, h2 = once((weight, value, h2))
        coupled = weight * coupling[None]
        by_category = jnp.stack([weight * value, weight**2, weight**2 * h2, coupled**2, coupled])
        by_category = by_category.sum(-1)
        total, size, more_h2, own = by_category[:4].sum(-1)
        covariance = own - (by_category[4] ** 2).sum(-1)
        variance, with_score = jnp.stack([variance, 1]), jnp.stack([with_score, 1])
        null = jnp.maximum(variance * size + with_score**2 * covariance, 0.2 * variance * size)
        floor = jnp.array([1e-3, 0.1], null.dtype)
        now, lasting = total / jnp.sqrt(null + jnp.maximum(more_h2, 0.0) + floor)
        share = 0.55 * _dense(lam)
        return jnp.sqrt(1 - share) * now + jnp.sqrt(share + TINY) * lasting

    return once(jax.vmap(one)(lambdas))


def learning_weight(lambdas: Array, cells: Array, in_baseline: Array) -> Array:
    """After the baseline, a component that few cells drive is not followed: those are outbreaks."""
    driving = cells * upper_tail(lambdas)
    return jnp.where(in_baseline, 1.0, driving**2 / (driving**2 + 4))


def maximise(
    history: History, values: Float[Array, "side lambdas"], lambdas: Array, weight: Array
) -> tuple[History, Array]:
    """The largest component, each corrected by as much as its own past shows to be needed.

    A misfit too small to see in any cell adds up over thousands of cells; this takes it out.
    """
    periods = history.periods + _TRUST
    mean = history.total / periods
    variance = jnp.maximum((history.squares + _TRUST) / periods - mean**2, 1.0)
    centre = mean * support(mean**2 / variance * periods)
    scale = jnp.sqrt(1 + (variance - 1) * support((variance - 1) ** 2 * periods / 2))
    mean, centre, scale = once((mean, centre, scale))
    kept = jnp.clip(values, mean - 2.5 * scale, mean + 2.5 * scale)
    history = History(
        *(
            (1 - weight[None] / _HISTORY) * old + weight[None] * new
            for old, new in zip(history, (1, kept, kept**2), strict=True)
        )
    )
    # A sparse component must be larger to win: a real spike still is, and noise seldom.
    largest = jnp.max((values - centre) / scale + _dense(lambdas)[None] - 1)
    return history, (largest - _CENTRE) / _SCALE
