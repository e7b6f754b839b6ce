"""What scores say of the variances that carry over: the transient's, the step's and the spread's.

Each one, if it is too small, correlates a score with a discounted sum of the scores before it. Only
sums below 0 count, since outbreaks go up. The estimates are running means of Newton steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive.background.levels import Categories, Cells
from posstend_jax.methods.adaptive.background.noise import Noise
from posstend_jax.methods.adaptive.background.residuals import Predictive


class Scores(NamedTuple):
    """One period's scores, turned so that outbreaks are high."""

    score: Cells
    usable: Cells
    in_control: Cells  # less where an outbreak or a fall was already under way


def terms(
    noise: Noise,
    recent: Float[Array, "2 category location"],
    scores: Scores,
    law: Predictive,
    unsure: Cells,
    movement: Categories,
    unusual: Categories,
) -> tuple[list[Cells], Float[Array, "2 category location"]]:
    """The terms of `noise.Sums`, and the next `recent`: a quick sum of scores and a slow one.

    `unsure` is the part of the log count's variance that the count can lower.
    """
    c, whole, weight = noise.constants, law.dispersion_index / law.mean, scores.in_control
    score = jnp.clip(scores.score, -c.significant, c.significant)
    quick = c.memory * (1 - jnp.minimum(unsure / whole, 1))
    # What is left of a step in the score, once the transient has taken its share.
    left = (1 - c.memory) / (1 - quick) * jax.lax.rsqrt(whole)
    slow = 1 / (1 + left * jnp.sqrt(jnp.maximum(noise.step_variance, c.typical_step**2)))
    spans = [1 / (1 - c.discount**2 * a * b) for a, b in ((quick,) * 2, (quick, slow), (slow,) * 2)]
    falls = score[None] * jnp.minimum(recent, 0)

    x, y = c.memory * law.rate_variance / whole * spans[0], slow * left**2 * spans[2]
    xx, xy, yy = (weight / 2 * a * b for a, b in zip((x * x, x * y, y * y), spans, strict=True))
    x_right = weight * x * falls[0] + xx * noise.persistent + xy * noise.step_variance
    y_right = weight * y * falls[1] + xy * noise.persistent + yy * noise.step_variance

    # The spread is told by the largest falls, which the other two leave out. Its weights ignore the
    # filter's own variance, or the periods in which it was too small would decide.
    instrument = (
        scores.usable * c.memory * unusual / (law.noise_index / law.mean + c.most_move**2 / 2)
    )
    slope = instrument * quick * movement / whole * spans[0] ** 2 / 2
    right = instrument * score * jnp.clip(recent[0], -c.outlier, 0) + slope * noise.spread

    added = jnp.stack([scores.usable * score, weight * score])
    return [xx, xy, yy, x_right, y_right, slope, right], jnp.stack([quick, slow]) * recent + added
