"""Scores corrected for tails that are heavier than the model's.

The baseline's scores are counted beyond a few knots, on each side. Where there are clearly too
many, the knot moves in to the normal quantile of the share seen. Only the first period of a run
counts, so one outbreak in the baseline is one event.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive.shrinkage import support
from posstend_jax.tensor.fusion import materialise

KNOTS = (1.5, 3.0, 4.5, 7.0)
_LEAST_SLOPE = 0.15


def excess(ends: Float[Array, "2 *cell"]) -> Float[Array, "side *cell"]:
    """How far a count surely lies above the centre and below it, on the model's own scale."""
    lower, upper = ends
    inset = jnp.minimum((upper - lower) / 2, 0.15)
    return jnp.stack([lower + inset, inset - upper])


def exceedances(far: Float[Array, "side *cell"], counted: Array) -> Float[Array, "side knot"]:
    """How many of the counted cells lie beyond each knot but the first."""
    knots = jnp.asarray(KNOTS[1:], far.dtype)[None, :, None]
    return ((far.reshape(2, 1, -1) > knots) * counted.reshape(1, 1, -1)).sum(-1)


def slopes(seen: Float[Array, "side knot"], cells: Array) -> Float[Array, "side knot"]:
    """The slope of the correction after each knot but the last; 1 leaves scores as they are."""
    usual = cells * jnp.asarray([0.5 * math.erfc(k / 2**0.5) for k in KNOTS[1:]], seen.dtype)[None]
    # A heavy tail has shoulders. Far outliers without them are outbreaks, and must not blind us.
    shoulder = jnp.stack([seen[:, 0] - seen[:, -1], seen[:, 1], seen[:, 2]], axis=1)
    z = 2 * jnp.maximum(jnp.sqrt(shoulder + 1e-6) - jnp.sqrt(usual + 1e-6), 0.0)
    believed = support(z**2 / 1.35) * (seen - usual)
    target = materialise(-ndtri(jnp.clip((usual + believed) / (cells + 1e-6), 1e-20, 0.5)))
    target = jnp.where(believed > 0, target, jnp.inf)
    # Beyond the shoulder there are few counts, and the slopes keep close to those of Student's t.
    first = jnp.clip((target[:, 0] - KNOTS[0]) / (KNOTS[1] - KNOTS[0]), _LEAST_SLOPE, 1.0)
    reached, result = KNOTS[0] + first * (KNOTS[1] - KNOTS[0]), [first]
    for index, power in ((1, 2.5), (2, 4.0)):
        width, most = KNOTS[index + 1] - KNOTS[index], first**power
        slope = jnp.clip((target[:, index] - reached) / width, most**2, most)
        result.append(jnp.maximum(slope, _LEAST_SLOPE))
        reached = reached + result[-1] * width
    return materialise(jnp.stack(result, axis=1))


def correct(z: Array, slope: Float[Array, "side knot"]) -> Array:
    """Apply the piecewise-linear correction."""
    bends = jnp.diff(slope, axis=1, prepend=1.0)
    result = z
    for index, knot in enumerate(KNOTS[:-1]):
        result += bends[0, index] * jnp.maximum(z - knot, 0.0)
        result -= bends[1, index] * jnp.maximum(-z - knot, 0.0)
    return result
