"""The level that a series has left. A return to it, as from a dip, is no outbreak."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.methods.adaptive.background.levels import Cells
from posstend_jax.methods.adaptive.config import Constants


class Former(NamedTuple):
    """Each series' former level, as `levels.trend` gave it."""

    level: Cells
    periods: Cells  # for which it is still remembered


def _between(value: Cells, end: Cells) -> Cells:
    return jnp.clip(value, jnp.minimum(end, 0), jnp.maximum(end, 0))


def distance(former: Former, trend: Cells, transient: Cells) -> Cells:
    """The log ratio of the former level to the present, less what the transient has made up."""
    apart = (former.periods > 0) * (former.level - trend)
    return _between(apart - transient, apart)


def share_beyond(distance: Cells, count: Cells, mean: Cells) -> Cells:
    """The share of a count's error that a return would not explain."""
    error = count - mean
    explained = _between(error, mean * jnp.expm1(distance))
    return 1 - explained / jnp.where(error == 0, 1, error)


def way_back(distance: Cells, move: Cells) -> Cells:
    """The part of a move of the log rate that is a return."""
    return _between(move, distance)


def update(c: Constants, former: Former, level: Cells, lasted: Cells, leaving: Array) -> Former:
    """Remember the levels that series are `leaving`, unless they are away from an earlier one.

    Until then it is a running mean of the level, so that no one count decides it.
    """
    held = former.periods > 0
    away = held & (jnp.abs(former.level - level) > c.large_step)
    gain = ~(held | leaving) / jnp.clip(lasted, 1, c.new_level_after_unwatched)
    return Former(
        former.level + gain * (level - former.level),
        jnp.where(leaving & ~away, jnp.minimum(2 * lasted, c.former_level_for), former.periods - 1),
    )
