"""A guard band: what is reported of a period leaves out what the last two taught the level.

A hot-spot too weak to be held out of the learning would otherwise raise its own expected count. The
chart and `evidence` keep the one-step scores, because they add them up and need them independent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

PERIODS = 2
_FAST = 0.3  # the gain beyond which a level moves too fast for an older forecast to serve


class Guard(NamedTuple):
    """The latest changes of each log level, newest first, and their variances in control."""

    change: Float[Array, "period category location"]
    variance: Float[Array, "period category location"]


def start(like: Array) -> Guard:
    """Before anything was learned."""
    zero = jnp.zeros((PERIODS, *like.shape), like.dtype)
    return Guard(zero, zero)


def record(guard: Guard, change: Array, gain: Array, variance: Array, jump: Array) -> Guard:
    """Add a change, made with this gain to a level of this variance. A `jump` clears the band."""
    share = 1 / (1 + jnp.minimum(gain / _FAST, 10.0) ** 4)
    newest = share * change, share**2 * gain * variance
    change, variance = (
        jnp.concatenate([new[None], old[:-1]]) * ~jump[None]
        for new, old in zip(newest, guard, strict=True)
    )
    return Guard(change, variance)


def rescore(guard: Guard, z: Array, precision: Array) -> Array:
    """A one-step score against the older forecast; `precision` is the count's mean / sd.

    The changes are independent of this period's error, so a standard normal score stays one.
    """
    shifted = z + guard.change.sum(0) * precision
    return shifted / jnp.sqrt(1 + guard.variance.sum(0) * precision**2)
