"""The period's statistic: the paper's h'r / |h| on the score scale, maximised over lambdas.

Here h = (z - lambda)+. Its null mean and variance have closed forms, so no simulation standardises
it. At a small lambda, which looks for many weak hot-spots, cells are weighed by what they say about
a rate ratio, and the recent past gives a second direction, as hot-spots last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.charts.scores import Interval, density, upper_tail
from posstend_jax.methods.adaptive.shrinkage import TINY, support
from posstend_jax.tensor.fusion import materialise

MEMORY = 0.8
_HISTORY = 150  # periods over which the statistic's own mean and variance are followed
_TRUST = 3  # periods that the model's own mean and variance are worth
_MOST_DRIVING = 2500  # cells beyond lambda; over more, a misfit outgrows what the history follows
_CENTRE, _SCALE = 0.1, 0.87  # of the maximum, in control; the limit absorbs what they miss


class History(NamedTuple):
    """Discounted sums of each component's past values."""

    periods: Array
    total: Array
    squares: Array


def remember(memory: Array, score: Array) -> Array:
    """A moving average of the scores with unit variance in control."""
    return MEMORY * memory + (1 - MEMORY**2) ** 0.5 * jnp.clip(score, -4.0, 4.0)


def _dense(lambdas: Array) -> Array:
    """Near 1 for a lambda that keeps many cells, and near 0 for one that keeps few."""
    return jnp.exp(-((lambdas / 2.3) ** 4))


class Cells(NamedTuple):
    """What the statistic needs of each cell besides its score."""

    used: Array
    memory: Array
    precision: Array  # mean / sd
    coupling: Array  # Two locations' scores have correlation -coupling_i * coupling_k.
    misfit: Array  # how wrong the modelled variance and drift may be, in all cells alike


def components(z: Interval, cells: Cells, lambdas: Array) -> Float[Array, " lambdas"]:
    """One standardised statistic a lambda."""
    used = cells.used
    count, squares = jnp.stack([used, used * cells.precision**2]).sum((1, 2))
    precision = materialise(cells.precision * jnp.sqrt((count + TINY) / (squares + TINY)))

    def one(lam: Array) -> Array:
        tail, height, tilt = materialise(
            (upper_tail(lam), density(lam), jnp.exp(-((lam / 1.6) ** 4)))
        )
        with_score = 2 * height - lam * tail  # E[h Z Z]; E[h Z] is `tail`
        variance = (3 + lam**2) * tail - lam * height - tail**2
        usual_h2 = (1 + lam**2) * tail - lam * height

        # Two weighted sums: of h z in this period, and of z along the recent past's direction.
        h = jnp.maximum(z.mean - lam, 0.0)
        beyond = jnp.where(z.ends > lam, (z.ends - lam) * z.height + z.above, tail)
        projection = jnp.where(z.per_mass > 0, (beyond[0] - beyond[1]) * z.per_mass, h * z.mean)
        weight = used * (1 + tilt * (precision - 1))
        weight = jnp.stack([weight, weight * jnp.maximum(cells.memory - 2 * (lam - 1), 0.0)])
        value = jnp.stack([projection - tail, jnp.maximum(z.mean, -3.0)])
        h2 = jnp.stack([h**2 - usual_h2, jnp.zeros_like(h)])
        bias = cells.misfit[None] * jnp.stack(
            [jnp.full_like(h, 0.3 * (tail + lam * height / 2)), jnp.full_like(h, 1.2)]
        )
        weight, value, h2, bias = materialise((weight, value, h2, bias))
        coupled = weight * cells.coupling[None]
        terms = [weight * value, weight**2, weight**2 * h2, weight * bias, coupled**2, coupled]
        by_category = jnp.stack(terms).sum(-1)
        total, size, more_h2, bias, own = by_category[:-1].sum(-1)
        covariance = own - (by_category[-1] ** 2).sum(-1)

        variance, with_score = jnp.stack([variance, 1]), jnp.stack([with_score, 1])
        null = jnp.maximum(variance * size + with_score**2 * covariance, 0.2 * variance * size)
        scale = null + jnp.maximum(more_h2, 0.0) + bias**2 + jnp.array([1e-3, 0.1], null.dtype)
        now, lasting = total / jnp.sqrt(scale)
        # At a large lambda either sum is nearly always 0, so neither may dilute the other.
        overlap = jnp.sqrt(_dense(lam) + TINY)
        lasting = jnp.maximum(lasting, -0.5 - 3 * overlap)
        crowd = jnp.maximum(count * tail / _MOST_DRIVING, 1.0)
        return (now + lasting) / jnp.sqrt(crowd * (1 + overlap * null[1] / scale[1]))

    return materialise(jax.vmap(one)(lambdas))


def learning_weight(lambdas: Array, cells: int, learns_tails: Array) -> Array:
    """A component that few cells drive is a matter of tails, which only the baseline teaches."""
    driving = cells * upper_tail(lambdas)
    return jnp.where(learns_tails, 1.0, driving**2 / (driving**2 + 4))


def maximise(
    history: History,
    values: Float[Array, "side lambdas"],
    lambdas: Array,
    weight: Array,
    age: Array,
    beyond_poisson: Array,
) -> tuple[History, Array]:
    """The largest component, each corrected by as much as its own past shows to be needed.

    A misfit too small to see in any cell adds up over thousands of cells; this takes it out.
    `age` counts the periods so far, and `beyond_poisson` is the overdispersed share of variance.
    """
    periods = history.periods + _TRUST
    mean = history.total / periods
    variance = jnp.maximum((history.squares + _TRUST) / periods - mean**2, 1.0)
    centre = mean * support(mean**2 / variance * periods)
    scale = jnp.sqrt(1 + (variance - 1) * support((variance - 1) ** 2 * periods / 2))
    mean, centre, scale = materialise((mean, centre, scale))
    kept = jnp.clip(values, mean - 2.5 * scale, mean + 2.5 * scale)
    span = jnp.minimum(10 + age / 2, _HISTORY)  # The first periods soon stop being typical.
    history = History(
        *(
            (1 - weight[None] / span) * old + weight[None] * new
            for old, new in zip(history, (1, kept, kept**2), strict=True)
        )
    )
    # A sparse component must be larger to win: a real spike still is, and noise seldom.
    # So must a dense one while overdispersed series have too short a past to be well fitted.
    dense, unlearned = _dense(lambdas), 2.5 * jnp.exp(-age / 12) * beyond_poisson
    handicap = (1 - dense) * (1 - jax.nn.sigmoid(6 * (lambdas - 3.5)) / 2) + dense * unlearned
    largest = jnp.max((values - centre) / scale - handicap[None])
    return history, (largest - _CENTRE) / _SCALE
