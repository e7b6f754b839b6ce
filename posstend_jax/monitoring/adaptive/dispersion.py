"""Overdispersion, learned as the data arrive.

A count's variance is `mean + own * (linear * mean + quadratic * mean**2)`. The two coefficients
belong to the category and come from a weighted regression of squared one-step errors, which is a
scoring step of the predictive quasi-likelihood. `own` is the series' factor, shrunk towards 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.monitoring.adaptive.shrinkage import TINY, pooled_support, support
from posstend_jax.monitoring.fusion import once

MOMENTS = 5
_BOUND = 3.5  # Errors are cut back beyond this score, so that outbreaks do not count as noise.


class Dispersion(NamedTuple):
    """The coefficients, each with the shape (category, 1), and each series' factor."""

    linear: Array
    quadratic: Array
    own: Array


def cut_back(error: Array, score: Array) -> Array:
    """The squared error, reduced where the score says that it is an outbreak."""
    return (error * (_BOUND / jnp.maximum(jnp.abs(score), _BOUND)) ** 2) ** 2


def moments(
    dispersion: Dispersion, squared_error: Array, mean: Array, uncertainty: Array, weight: Array
) -> Float[Array, "moment category location"]:
    """Each cell's terms of the regression; `uncertainty` is the forecast's relative variance."""
    known = 1 + uncertainty * mean
    spread = known + dispersion.linear + dispersion.quadratic * mean
    kurtosis = (1 + 6 * spread * (spread - 1)) / (mean * spread + TINY)
    weight = weight / (2 + kurtosis)
    a, b, excess = 1 / spread, mean / spread, (squared_error / (mean + TINY) - known) / spread
    return weight[None] * jnp.stack([a * a, a * b, b * b, a * excess, b * excess])


def _coefficients(totals: Array) -> tuple[Array, Array]:
    """Non-negative least squares in two unknowns, kept as far as the data support it."""
    aa, ab, bb, ay, by = totals
    a, b = jnp.sqrt(aa + TINY), jnp.sqrt(bb + TINY)
    za, zb, overlap = ay / a, by / b, jnp.minimum(ab / a / b, 0.999)
    linear, quadratic = za - overlap * zb, zb - overlap * za
    both = (linear > 0) & (quadratic > 0)
    linear = jnp.where(both, linear / (1 - overlap**2), jnp.where(za > zb, za, 0.0))
    quadratic = jnp.where(both, quadratic / (1 - overlap**2), jnp.where(za > zb, 0.0, zb))
    keep = pooled_support(jnp.maximum(za, zb))
    return keep * jnp.maximum(linear, 0.0) / a, keep * jnp.maximum(quadratic, 0.0) / b


def estimate(sums: Float[Array, "moment category location"]) -> Dispersion:
    """The dispersion that the summed moments imply."""
    linear, quadratic = once(_coefficients(sums.sum(-1, keepdims=True)))
    aa, ab, bb, ay, by = sums
    information = linear**2 * aa + 2 * linear * quadratic * ab + quadratic**2 * bb
    surplus = linear * ay + quadratic * by - information  # information * (own - 1)
    information, surplus = once((information, surplus))
    weight = 1 / (1 + 0.25 * information) ** 2
    terms = jnp.stack([surplus**2 - information, information**2, 2 * weight * information**2])
    between, scale, null = jnp.maximum((weight[None] * terms).sum(-1, keepdims=True), TINY)
    between = support(between**2 / jnp.maximum(null, 1e-6)) * between / scale
    # A series needs more data to be called calm than to be called noisy.
    between = jnp.where(surplus < 0, jnp.minimum(between, 0.3), between)
    own = 1 + between * surplus / (1 + between * information)
    return Dispersion(linear, quadratic, once(jnp.maximum(own, 0.05)))


def relative(dispersion: Dispersion, mean: Array) -> Array:
    """The negative-binomial dispersion at this mean."""
    return dispersion.own * (dispersion.linear / (mean + TINY) + dispersion.quadratic)
