"""The one recursion: the odds that an outbreak is going on, from one period to the next.

    before = carried + onset
    after = before * likelihood ratio
    carried = STAY * MOST_ODDS * log(1 + after / MOST_ODDS)

It guards what the background learns, feeds the chart and ranks the cells.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.charts.scores import log1p_ratio
from posstend_jax.methods.adaptive import constants
from posstend_jax.tensor.fusion import materialise, max_rows, sum_rows

TINY = 1e-20
LARGEST_EXPONENT = 40.0  # Sums of many such exponentials still fit in float32.


class Odds(NamedTuple):
    """One period of the recursion. `before` and `log_after` are summed over the sizes."""

    carried: Float[Array, "size *cell"]
    before: Float[Array, "*#cell"]
    log_after: Float[Array, "*#cell"]
    shares: Float[Array, "size *cell"]  # of each size in the odds after

    @property
    def after(self) -> Float[Array, "*cell"]:
        """The odds with this period seen."""
        return jnp.exp(jnp.minimum(self.log_after, LARGEST_EXPONENT))

    @property
    def gain(self) -> Float[Array, "*cell"]:
        """This period's likelihood ratio given the past, less 1. Its mean is 0 in control."""
        return (self.after - self.before) / (1 + self.before)


def log_ratio(size: Array | float, score: Array, information: Array | float) -> Array:
    """The log likelihood ratio of a score, if it is raised by `size` standard deviations.

    `information` is 1 for an exact normal score, less for a rare count, and 0 for a missing one.
    """
    return size * (score - size * information / 2)


def log_ratios(sizes: Float[Array, " size"], score: Array, information: Array) -> Array:
    """`log_ratio` for each size, along a new first axis."""
    return log_ratio(sizes.reshape(-1, *(1,) * score.ndim), score[None], information[None])


def advance(
    carried: Float[Array, "size *cell"],
    onset: Array | float,
    log_ratios: Float[Array, "size *cell"],
    stay: float | None = None,
    rivals: tuple[int, ...] = (),
) -> Odds:
    """Add the odds of an onset, shared equally by the sizes, and see a period.

    Cells along the axes `rivals` exclude each other as the sizes do, and are summed with them.
    """
    before = carried + (onset / len(carried) + TINY)
    largest = materialise(max_rows(log_ratios).max(rivals, keepdims=True))
    scaled = materialise(before * jnp.exp(log_ratios - largest[None]))
    before, total = (sum_rows(each).sum(rivals, keepdims=True) for each in (before, scaled))
    log_after = materialise(largest + jnp.log(total))
    excess = log_after - jnp.log(constants.MOST_ODDS)
    lesser = jnp.exp(-jnp.abs(excess))
    kept = jnp.maximum(excess, 0) + lesser * log1p_ratio(lesser)
    kept = materialise(
        (constants.STAY if stay is None else stay) * constants.MOST_ODDS * kept / total
    )
    return Odds(scaled * kept[None], before, log_after, scaled / total[None])


def as_evidence(log_odds: Array, onset: Array | float) -> Array:
    """-log10 of the chance of such odds in control."""
    return (log_odds - jnp.log(onset)) / math.log(10) + constants.RARITY
