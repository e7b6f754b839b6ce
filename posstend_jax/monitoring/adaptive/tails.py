"""Scores corrected for tails that are heavier than the model's.

The baseline's scores are counted beyond a few knots, on each side. Where there are clearly too
many, the knot moves in to the normal quantile of the share seen. Only the first period of a run
counts, so one outbreak in the baseline is one event.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from posstend_jax.monitoring.fusion import once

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
    surely = jnp.maximum(jnp.sqrt(seen + 1e-6) - 1, 0.0) ** 2  # two standard errors below
    target = once(-ndtri(jnp.clip(surely / (cells + 1), 1e-20, 0.5)))
    reached, slope, result = KNOTS[0], jnp.ones_like(seen[:, 0]), []
    for index, width in enumerate(np.diff(KNOTS).tolist()):
        slope = jnp.clip((target[:, index] - reached) / width, _LEAST_SLOPE, slope)
        reached = reached + slope * width
        result.append(slope)
    return once(jnp.stack(result, axis=1))


def correct(z: Array, slope: Float[Array, "side knot"]) -> Array:
    """Apply the piecewise-linear correction."""
    bends = jnp.diff(slope, axis=1, prepend=1.0)
    result = z
    for index, knot in enumerate(KNOTS[:-1]):
        result += bends[0, index] * jnp.maximum(z - knot, 0.0)
        result -= bends[1, index] * jnp.maximum(-z - knot, 0.0)
    return result
