"""One cell's negative log-likelihood as a function of its log rate, and its best hot-spot.

With a count y, a mean mu and a dispersion a, which is 0 for a Poisson count:

    loss = (y + 1 / a) log(1 + a mu) - y log(mu)
    score = (mu - y) / (1 + a mu)                    its slope
    curvature = mu (1 + a y) / (1 + a mu)**2         the score's slope

A hot-spot of the cell's own clips the score to the penalty.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike

from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.exp_log import log


def penalty(lam: Array, weights: Array) -> Array:
    """lambda * weights, with infinity, which bars a hot-spot, replaced by a huge number."""
    huge = float(jnp.finfo(lam.dtype).max) ** 0.4
    return jnp.minimum(lam, huge) * jnp.minimum(weights, huge)


def deflated(cells: Cells, values: Array, mean: Array) -> Array:
    """The values over 1 + a mu, the ratio of a count's variance to its mean."""
    return values if cells.dispersion is None else values / (1 + cells.dispersion * mean)


def score(cells: Cells, mean: Array) -> Array:
    """The loss's slope in the log rate."""
    return deflated(cells, mean - cells.counts, mean)


def cell_curvature(cells: Cells, mean: Array) -> Array:
    """The loss's second derivative in the log rate."""
    if cells.dispersion is None:
        return mean
    share = 1 / (1 + cells.dispersion * mean)
    return (mean * share) * ((1 + cells.dispersion * cells.counts) * share)


def noise_bound(cells: Cells, mean: Array, deviations: Array | float) -> Array:
    """A penalty of so many standard deviations of the score, and more for its skewness.

    The addition is the score's skewness times its deviation, as in Cornish and Fisher's expansion
    near 2.5 deviations. For Poisson counts it is one case.
    """
    deviation = jnp.sqrt(deflated(cells, mean, mean) + _least_rate(cells))
    return deviations * deviation + 2 - deflated(cells, jnp.ones_like(mean), mean)


def damped_curvature(cells: Cells, mean: Array, bound: Array, damping: ArrayLike) -> Array:
    """The curvature once each cell has its best hot-spot.

    Within the hot-spots that is 0, which can leave X'WX singular, so they get `damping` times the
    weight of iteratively reweighted least absolute deviations.
    """
    curvature, strength = cell_curvature(cells, mean), cells.structure.strength(score(cells, mean))
    blur = 8 * float(jnp.finfo(mean.dtype).eps)  # A penalty below blur * mu is lost to rounding.
    within = jnp.minimum(curvature, bound / blur)
    if cells.structure.direction != "both":
        within = jnp.where(strength > 0, within, curvature)
    smooth = strength <= jnp.maximum(bound, blur * curvature)
    gap = jnp.where(smooth, 1, jnp.abs(mean - cells.counts))
    return jnp.where(smooth, within, damping * bound * (jnp.maximum(mean, cells.counts) / gap))


def deviance(counts: Array, mean: Array, dispersion: Array | None) -> Array:
    """Twice the loss at a positive `mean`, less its least value."""
    excess = counts - mean
    if dispersion is not None:
        # (y + 1 / a) log(ratio), in a form that holds down to a dispersion of 0.
        ratio = (1 + dispersion * counts) / (1 + dispersion * mean)
        excess *= ratio * jnp.where(ratio == 1, 1, jnp.log(ratio) / (ratio - 1))
    return 2 * (xlogy(counts, counts / mean) - excess)


def closed_form(cells: Cells, log_rate: Array, bound: Array, raised: Array) -> Array:
    """The hot-spots log(fitted mean / background mean), exactly 0 for a score within `bound`.

    `raised` says where a count is above its background mean. The NaN of a failed fit shows in the
    result.
    """
    least = _least_rate(cells)
    clipped = jnp.where(raised, -bound, bound)
    fitted, possible = cells.counts + clipped, cells.population > 0
    if cells.dispersion is not None:
        room = 1 - cells.dispersion * clipped  # No score is above 1 / a, however low the count.
        fitted, possible = fitted / jnp.where(room > 0, room, 1), possible & (room > 0)
    effect = log(jnp.maximum(fitted * _per_head(cells), least))
    effect -= jnp.maximum(log_rate, math.log(least) + 1)
    if cells.structure.direction != "both":
        possible &= raised == (cells.structure.direction == "up")
    effect = jnp.where(possible, effect, 0 * log_rate)
    return jnp.where(jnp.where(raised, effect <= 0, effect >= 0), 0, effect)


def observed_log_rate(cells: Cells) -> Array:
    """log(count / population), which is very negative for a zero or missing count."""
    return log(jnp.maximum(cells.counts * _per_head(cells), _least_rate(cells)))


def _least_rate(cells: Cells) -> float:
    """An unpenalised zero count has its optimum at minus infinity, and a mean can underflow."""
    return float(jnp.finfo(cells.counts.dtype).tiny) ** 0.5


def _per_head(cells: Cells) -> Array:
    return 1 / jnp.where(cells.population > 0, cells.population, 1)
