"""An outbreak in a share of all the series, too thin to see in any one.

Each series carries its chance of being a member, so a lasting outbreak gains from hitting the
same ones again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive import constants, odds
from posstend_jax.methods.adaptive.background.levels import Categories, Cells, total
from posstend_jax.methods.adaptive.options import Settings
from posstend_jax.tensor.fusion import materialise


class Scattered(NamedTuple):
    """The odds of each kind in `SCATTERED`, and each series' chance of being part of it."""

    odds: Float[Array, "kind side"]
    members: Float[Array, "kind side category location"]


def begin(shape: tuple[int, ...], settings: Settings) -> Scattered:
    """No outbreak."""
    kinds, dtype = (len(constants.SCATTERED), len(settings.signs)), settings.lambdas.dtype
    return Scattered(jnp.zeros(kinds, dtype), jnp.zeros((*kinds, *shape), dtype))


def advance(
    state: Scattered,
    score: Cells,
    information: Cells,
    size: Cells,
    freedom: Categories,
    onset: float,
    settings: Settings,
) -> tuple[Scattered, odds.Odds]:
    """The next state and the family's odds. `size` is the mean over the standard deviation."""
    aside = jnp.clip(freedom / constants.STEADY - 1, 0, 1)
    common = aside * total(size * score) / (total(size**2 * information) + 1e-9)
    score = settings.signs[:, None, None] * (score - common * size * information)[None]

    ratio, share = jnp.asarray(constants.SCATTERED, score.dtype).T[..., None, None, None]
    onset /= len(settings.signs)
    lasting = (state.odds / (state.odds + onset / len(ratio)))[..., None, None]
    member = share + lasting * (state.members - share)
    # Shift and score are bounded, which leaves what one series can show to its own family.
    shift = jnp.minimum(2 * (jnp.sqrt(ratio) - 1) * size[None, None], constants.CLEAR)
    score = jnp.minimum(score, constants.BOUND)[None]
    each = materialise(jnp.exp(odds.log_ratio(shift, score, information[None, None])))
    mixed = 1 + member * (each - 1)
    seen = odds.advance(state.odds, onset, jnp.log(mixed).sum((-2, -1)))
    members = jnp.minimum(member * each / mixed, constants.MEMORY)
    return Scattered(seen.carried, members), seen
