"""The user's choices for the adaptive method, checked and held as arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from posstend_jax.charts.cusum import Direction, signs_of

LAMBDAS = (1.0, 2.0, 3.0, 4.0)
_LARGEST_LAMBDA = 8


class Settings(NamedTuple):
    """What stays fixed while a stream runs."""

    lambdas: Float[Array, " lambdas"]
    signs: Float[Array, " side"]  # 1 looks for rises and -1 for falls
    frequency: Float[Array, ""]  # of the season; 0 for none
    suppressed_below: Float[Array, ""]  # 0 for no suppression


def make_settings(
    lambdas: ArrayLike | None,
    direction: Direction,
    frequency: Array | float,
    suppressed_below: int | None,
    dtype: DTypeLike,
) -> Settings:
    """Check the choices, as far as their values are known under tracing."""
    lambdas = LAMBDAS if lambdas is None else lambdas
    if not isinstance(lambdas, jax.core.Tracer):  # type: ignore
        known = np.asarray(lambdas, dtype=float)
        if (
            known.ndim != 1
            or not known.size
            or not ((known >= 0) & (known <= _LARGEST_LAMBDA)).all()
        ):
            raise ValueError(
                "the adaptive method's lambdas are in standard deviations: give a list of numbers "
                f"from 0 to {_LARGEST_LAMBDA}, not {lambdas}"
            )
    values = (lambdas, signs_of(direction), frequency, suppressed_below or 0)
    return Settings(*(jnp.asarray(value, dtype) for value in values))
