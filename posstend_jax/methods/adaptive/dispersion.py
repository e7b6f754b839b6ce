"""Overdispersion, learned as the data arrive.

A count's variance is `mean + own * (linear * mean + quadratic * mean**2)`. The two coefficients
belong to the category and come from a weighted regression of squared one-step errors, which is a
scoring step of the predictive quasi-likelihood. `own` is the series' factor, shrunk towards 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.charts.scores import log1p_ratio
from posstend_jax.methods.adaptive.shared import reach
from posstend_jax.methods.adaptive.shrinkage import TINY, pooled_support, support
from posstend_jax.tensor.fusion import materialise

_BOUND = 3.5  # Errors are cut back beyond this score, so that outbreaks do not count as noise.
_ALARMING_BOUND = 2.0


class Dispersion(NamedTuple):
    """The coefficients, each with the shape (category, 1), and each series' factor."""

    linear: Array
    quadratic: Array
    own: Array
    doubt: Array  # the relative variance of `own`


def bounded_error(
    counts: Array, mean: Array, spread: Array, alarming: Array | bool = False
) -> Array:
    """The count less its mean, cut back where it is an outbreak; `spread` is variance / mean.

    In an `alarming` period it is cut harder, or many hot-spots at once would pass for noise.
    """
    bound = reach(counts, mean, spread, jnp.where(alarming, _ALARMING_BOUND, _BOUND))
    return jnp.clip(counts - mean, -bound, bound)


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


def _coefficients(totals: Array, least_support: float) -> tuple[Array, Array]:
    """Non-negative least squares in two unknowns, kept as far as the data support it."""
    aa, ab, bb, ay, by = totals
    a, b = jnp.sqrt(aa + TINY), jnp.sqrt(bb + TINY)
    za, zb, overlap = ay / a, by / b, jnp.minimum(ab / a / b, 0.999)
    linear, quadratic = za - overlap * zb, zb - overlap * za
    both = (linear > 0) & (quadratic > 0)
    linear = jnp.where(both, linear / (1 - overlap**2), jnp.where(za > zb, za, 0.0))
    quadratic = jnp.where(both, quadratic / (1 - overlap**2), jnp.where(za > zb, 0.0, zb))
    keep = pooled_support(jnp.maximum(za, zb))
    keep *= keep >= least_support
    return keep * jnp.maximum(linear, 0.0) / a, keep * jnp.maximum(quadratic, 0.0) / b


def estimate(
    sums: Float[Array, "moment category location"], least_support: float = 0.0
) -> Dispersion:
    """The dispersion that the summed moments imply, less what has too little support."""
    linear, quadratic = materialise(_coefficients(sums.sum(-1, keepdims=True), least_support))
    aa, ab, bb, ay, by = sums
    information = linear**2 * aa + 2 * linear * quadratic * ab + quadratic**2 * bb
    surplus = linear * ay + quadratic * by - information  # information * (own - 1)
    information, surplus = materialise((information, surplus))
    weight = 1 / (1 + 0.25 * information) ** 2
    terms = jnp.stack([surplus**2 - information, information**2, 2 * weight * information**2])
    between, scale, null = jnp.maximum((weight[None] * terms).sum(-1, keepdims=True), TINY)
    keep = support(between**2 / jnp.maximum(null, 1e-6))
    between *= keep * (keep >= least_support) / scale
    between = between / (1 + between)  # as an inverse-gamma prior with that variance shrinks
    doubt = between / (1 + between * information)
    own = jnp.maximum(1 + doubt * surplus, 0.05)
    return Dispersion(linear, quadratic, *materialise((own, doubt)))


def studentise(z: Array, doubt: Array) -> Array:
    """Scores, corrected for a variance that is itself uncertain, as Student's t is."""
    inverse_df = doubt / 2
    return z * jnp.sqrt((1 + 1.5 * inverse_df) * log1p_ratio(z**2 * inverse_df))


def relative(dispersion: Dispersion, mean: Array) -> Array:
    """The negative-binomial dispersion at this mean."""
    return dispersion.own * (dispersion.linear / (mean + TINY) + dispersion.quadratic)
