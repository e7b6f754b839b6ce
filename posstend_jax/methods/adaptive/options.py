"""The user's choices for the adaptive method, checked and held as arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from posstend_jax.charts.cusum import Direction, signs_of
from posstend_jax.methods.adaptive import constants
from posstend_jax.methods.geography import Geography, nearest

_LARGEST_LAMBDA = 8


class Settings(NamedTuple):
    """What stays fixed while a stream runs."""

    lambdas: Float[Array, " lambdas"]
    signs: Float[Array, " side"]  # 1 looks for rises and -1 for falls
    frequencies: Float[Array, " harmonic"]  # of the season's waves; 0 for one that is left out
    suppressed_below: Float[Array, ""]  # 0 for no suppression
    nearest: Int[Array, "location rank"] | None = None  # see `geography.nearest`


def _as_array(value: Any, dtype: DTypeLike) -> Any:
    """Known values stay with NumPy, where converting them compiles nothing."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))  # type: ignore
    return (jnp if traced else np).asarray(value, jax.dtypes.canonicalize_dtype(dtype))


def harmonics(frequency: Any, baseline: int) -> Any:
    """The frequencies of each series' own season: none, unless the baseline holds enough cycles."""
    most, cycles = constants.SEASON
    if isinstance(frequency, float) and frequency * baseline < cycles:
        return np.zeros(0)
    frequencies = frequency * np.arange(1.0, most + 1)
    return frequencies * (frequencies <= 0.5) * (frequency * baseline >= cycles)


def zones_of(geography: Geography | None, tie_order: np.ndarray | None = None) -> Any:
    """Each location's nearest, for zones of up to half of the locations; None if there are none."""
    if geography is None:
        return None
    locations = (
        geography.neighbours if geography.coordinates is None else geography.coordinates
    ).shape[0]
    sizes = [size for size in constants.CLUSTERS.zones if 2 * size <= locations]
    return nearest(geography, sizes[-1], tie_order) if sizes else None


def make_settings(
    lambdas: ArrayLike | None,
    direction: Direction,
    frequencies: ArrayLike,
    suppressed_below: int | None,
    dtype: DTypeLike,
) -> Settings:
    """Check the choices, as far as their values are known under tracing."""
    lambdas = constants.SIZES if lambdas is None else lambdas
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
    values = (lambdas, signs_of(direction), frequencies, suppressed_below or 0)
    return Settings(*(_as_array(value, dtype) for value in values))
