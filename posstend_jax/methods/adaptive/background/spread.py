"""How a category's locations spread apart while it moves, as when winters peak in different weeks.

Each period adds a variance to every series of the category: `Noise.spread` times the movement of
the shared effect, and a share of any jump.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive.background.levels import Categories
from posstend_jax.methods.adaptive.config import Constants


class Movement(NamedTuple):
    """Means of the shared effect's squared move."""

    recent: Categories
    usual: Categories
    periods: Float[Array, ""]  # behind `usual`, discounted


class Spread(NamedTuple):
    """What one period adds to the variance of each log rate."""

    level: Categories
    transient: Categories
    movement: Categories  # that `Noise.spread` multiplies
    unusual: Categories  # the part of it that the spread is estimated from
    fell: Array  # whether the shared effect jumped down


def begin(categories: int, dtype: DTypeLike) -> Movement:
    """No movement."""
    zero = jnp.zeros((categories, 1), dtype)
    return Movement(zero, zero, jnp.zeros((), dtype))


def update(
    c: Constants, state: Movement, ratio: Categories, move: Categories, variance: Categories
) -> tuple[Movement, Spread]:
    """See a move of the shared effect, whose forecast had this variance. `ratio` is the spread."""
    square, periods = move**2, c.discount * state.periods + 1
    jump = c.jump_spread**2 * jnp.maximum(square - c.significant**2 * variance, 0)
    square = jnp.minimum(square, c.most_move**2)
    recent = state.recent + c.movement_gain * (square - state.recent)
    usual = state.usual + (square - state.usual) / periods
    movement = recent + c.usual_movement_weight * usual
    lasting = c.spread_to_level * ratio * movement
    unusual = movement - c.steady_movement * (1 + c.usual_movement_weight) * usual
    fell = (jump > 0) & (move < 0)
    added = Spread(lasting + jump, ratio * movement - lasting, movement, unusual, fell)
    return Movement(recent, usual, periods), added
