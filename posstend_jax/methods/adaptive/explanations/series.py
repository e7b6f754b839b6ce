"""An outbreak in one series."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from posstend_jax.methods.adaptive import constants, odds
from posstend_jax.methods.adaptive.background.levels import Cells
from posstend_jax.methods.adaptive.options import Settings
from posstend_jax.tensor.fusion import max_rows


class Series(NamedTuple):
    """Each series' odds, and for how many periods they have been building."""

    odds: Float[Array, "size side category location"]
    age: Int[Array, "side category location"]


class Found(NamedTuple):
    """What one period shows."""

    gain: Float[Array, ""]
    onset: Float[Array, ""]  # of each series
    evidence: Cells
    age: Int[Array, "category location"]  # 1 if the evidence began in this period


def begin(shape: tuple[int, ...], settings: Settings) -> Series:
    """No outbreak."""
    sided = (len(settings.signs), *shape)
    zero = jnp.zeros((len(settings.lambdas), *sided), settings.lambdas.dtype)
    return Series(zero, jnp.zeros(sided, jnp.int32))


def advance(
    state: Series, score: Cells, information: Cells, onset: float, settings: Settings
) -> tuple[Series, Found]:
    """The family's onset is shared by the series that have a count in this period."""
    sides = len(settings.signs)
    each = onset / jnp.maximum((information > 0).sum(dtype=score.dtype), 1)
    ratios = odds.log_ratios(
        settings.lambdas, settings.signs[:, None, None] * score[None], information[None]
    )
    seen = odds.advance(state.odds, each / sides, ratios)
    # The outbreak is older than this period if its carried odds are above their mean in control.
    age = jnp.where(seen.before * (1 - constants.STAY) > each / sides, state.age + 1, 1)
    leading = jnp.where(seen.log_after[0] >= seen.log_after[-1], age[0], age[-1])
    evidence = odds.as_evidence(max_rows(seen.log_after), each)
    found = Found(seen.gain.sum(), each, evidence, leading)
    return Series(seen.carried, age), found
