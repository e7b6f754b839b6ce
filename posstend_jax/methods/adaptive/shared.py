"""A period's slice as a shared effect for each category plus sparse hot-spots.

With the hot-spots profiled out, the decomposition is a robust estimate of one ratio a category:
cells far from the background lose weight. Reweighting a fixed number of times keeps it
differentiable and free of data-dependent loops.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.methods.adaptive.shrinkage import TINY
from posstend_jax.tensor.fusion import materialise

_BOUND = 2.5  # in standard deviations
_REWEIGHTINGS = 5


class Shared(NamedTuple):
    """The shared effect. `ratio` and `variance` leave out the cell they are given for."""

    ratio: Array
    variance: Array  # relative to ratio**2
    counted: Array  # each category's counts and forecasts, weighted as they entered
    forecast: Array


def reach(counts: Array, mean: Array, spread: Array, z: Array | float) -> Array:
    """How far out, on the count's side, a score of z lies; `spread` is variance / mean."""
    skew_allowance = (z**2 - 1) / 6 * (2 * spread - 1)
    return z * jnp.sqrt(mean * spread + TINY) + jnp.where(counts > mean, skew_allowance, 0.0)


def inlier_weight(counts: Array, mean: Array, spread: Array) -> Array:
    """1 for an ordinary count, falling as 1/z**2 beyond the bound."""
    bound = reach(counts, mean, spread, _BOUND)
    return (bound / jnp.maximum(jnp.abs(counts - mean), bound)) ** 2


def _ratio(counted: Array, forecast: Array) -> Array:
    # One pseudo-count at the forecast steadies a category with few cases. It must not hold back a
    # rise of the whole category, or the rise would show as hot-spots.
    return jnp.maximum((1 + counted) / (1 + forecast), (counted - 2) / (forecast + TINY))


def shared_effect(
    counts: Array, forecast: Array, used: Array, linear: Array, quadratic: Array
) -> Shared:
    """The ratio of counts to forecasts that the locations, on the last axis, share.

    Counts have variance `mean * (1 + linear + quadratic * mean)`, and `used` weighs them.
    """
    both = materialise(jnp.stack([counts, forecast]) * used[None])

    def reweight(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        mean = forecast * _ratio(*carry[1])
        spread = 1 + linear + quadratic * mean
        inlier = inlier_weight(counts, mean, spread)
        # Plain weights, then the convex problem, so that the redescending weights start near its
        # one minimum.
        inlier = jnp.where(index < _REWEIGHTINGS - 2, jnp.sqrt(inlier), inlier)
        weighted = both * (jnp.where(index == 0, 1.0, inlier) / spread)[None]
        return weighted, weighted.sum(-1, keepdims=True)

    start = both, jnp.zeros_like(both[..., :1])
    own, totals = jax.lax.fori_loop(0, _REWEIGHTINGS, reweight, start)
    if counts.shape[-1] == 1:  # A lone location shares nothing: every rise is its own.
        return Shared(jnp.ones_like(counts), jnp.zeros_like(counts), *totals)
    others = jnp.maximum(totals - own, 1e-6 * totals)
    return Shared(_ratio(*others), 1 / (1 + others[0]), *totals)
