"""How fast the levels drift, learned as the data arrive.

A filter that allows too little drift makes errors that follow their own recent average. That
covariance is linear in the true drift, whatever drift the filter used meanwhile, so a running
regression estimates it. This catches a drift that was too slow to show in the baseline.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive.shrinkage import TINY, pooled_support
from posstend_jax.methods.adaptive.statistic import MEMORY
from posstend_jax.tensor.fusion import materialise

_HISTORY = 150


class Drift(NamedTuple):
    """Pairs hold what a drift variance of 1 would have caused, and what the filter allowed for."""

    level_error: Float[Array, "2 category location"]
    covariance: Float[Array, "2 category location"]
    sums: Float[Array, "2 category 1"]  # of the regression
    least: Float[Array, "category 1"]  # what the baseline showed
    margin: Float[Array, "category 1"]  # for what it could not show; this fades
    variance: Float[Array, "category 1"]


def start(variance: Array, margin: Array, locations: int) -> Drift:
    """From the baseline's estimate."""
    zero = jnp.zeros((2, len(variance), locations), variance.dtype)
    return Drift(zero, zero, zero[..., :1], variance, margin, variance + margin)


def update(drift: Drift, product: Array, precision: Array, gain: Array, counted: Array) -> Drift:
    """`product` is each score times its recent average, and `precision` that of the log count."""
    unit, allowed = drift.covariance * (precision * (1 - MEMORY**2) ** 0.5)[None]
    terms = (counted * unit)[None] * jnp.stack([product + allowed, unit])
    sums = (1 - 1 / _HISTORY) * drift.sums + terms.sum(-1, keepdims=True)
    score, information = sums[0], sums[1] + TINY
    learned = pooled_support(score / jnp.sqrt(information)) * score / information
    variance = materialise(jnp.maximum(drift.least, jnp.minimum(learned, 0.25)) + drift.margin)
    kept = (1 - gain)[None]
    added = jnp.stack([jnp.ones_like(variance), variance])
    covariance = kept * (MEMORY * drift.covariance + drift.level_error)
    return Drift(
        kept**2 * drift.level_error + added,
        covariance,
        sums,
        drift.least,
        0.9 * drift.margin,
        variance,
    )
