"""Evidence that builds up in a cell while a hot-spot lasts."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.charts.scores import Interval, upper_tail
from posstend_jax.tensor.fusion import materialise

WINDOWS = 12
_SHORT = 0.25  # A window's share of the error rate falls as its length to this power.
CLOSED = -1e6  # the sum of a window that reaches into the baseline or across a hot-spot's end


def _log_upper_tail(z: Array) -> Array:
    far = jnp.maximum(z, 10.0)
    asymptote = -0.5 * far**2 - jnp.log((far + 1 / far) * math.sqrt(2 * math.pi))
    return jnp.where(z < 10, jnp.log(upper_tail(jnp.minimum(z, 10.0))), asymptote)


def accumulate(
    sums: Float[Array, "window *cell"], z: Interval, observed: Array, periods: Array
) -> tuple[Float[Array, "window *cell"], Array, Array]:
    """Add a period to the sums of the last 1 to 12 scores; `periods` have been monitored.

    Returns the sums, the evidence, and the length of the window that gave it. The evidence is
    -log10 of that window's p-value, Bonferroni-corrected with weights that favour short windows.
    """
    # The interval's lower end keeps the p-value valid for rare counts.
    score = observed * jnp.where(z.ends[0] > 0, z.ends[0], jnp.minimum(z.mean, 0.0))
    length = jnp.arange(1, WINDOWS + 1, dtype=sums.dtype).reshape((-1,) + (1,) * score.ndim)
    ended = (sums / length - score[None] > 3.5) & (score < 2)[None] & (observed > 0)[None]
    sums = jnp.where(ended, CLOSED, sums)
    sums = materialise(jnp.concatenate([jnp.zeros_like(sums[:1]), sums[:-1]]) + score[None])
    prior = length**-_SHORT
    total = jnp.where(length <= jnp.maximum(periods, 1), prior, 0.0).sum()
    # Written out, the search is one elementwise kernel; argmax over an axis is far slower.
    best = score
    merit, window = best * jnp.abs(best) / 2, jnp.ones_like(score)
    for size in range(2, WINDOWS + 1):
        candidate = sums[size - 1] / math.sqrt(size)
        gain = candidate * jnp.abs(candidate) / 2 - _SHORT * math.log(size)
        better = gain > merit
        best, window = jnp.where(better, candidate, best), jnp.where(better, size, window)
        merit = jnp.maximum(gain, merit)
    best, window = materialise((best, window))
    evidence = -(_log_upper_tail(best) + jnp.log(window**_SHORT * total)) / math.log(10)
    return sums, evidence, window.astype(jnp.int32)
