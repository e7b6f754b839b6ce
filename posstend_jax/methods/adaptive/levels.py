"""Each series' own log-rate: a Kalman-type filter with a gamma-Poisson update.

The state is a level, its slope, a loading on the category's shared effect, and one harmonic of the
season. A coefficient whose prior variance is 0 stays at 0, which is how the baseline turns it off.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive.shrinkage import TINY
from posstend_jax.tensor.fusion import materialise

SIZE = 5
_MAX_VARIANCE = 2.0


class Levels(NamedTuple):
    """Coefficients and their covariance. Series come last, so that every step is elementwise."""

    mean: Float[Array, "state *series"]
    covariance: Float[Array, "state state *series"]


def diagonal(variances: Float[Array, "state *series"]) -> Float[Array, "state state *series"]:
    """A covariance with these variances."""
    return (
        jnp.eye(SIZE, dtype=variances.dtype).reshape((SIZE, SIZE) + (1,) * (variances.ndim - 1))
        * variances[None]
    )


def _unit(index: int, like: Array) -> Array:
    return (jnp.arange(SIZE) == index).astype(like.dtype).reshape((SIZE,) + (1,) * (like.ndim - 1))


def features(swing: Array, phase: Array) -> Float[Array, "state *series"]:
    """What multiplies the coefficients, from the shared effect's swing and the season's phase."""
    one, angle = jnp.ones_like(swing), 2 * jnp.pi * phase
    return materialise(jnp.stack([one, 0 * one, swing, jnp.cos(angle) * one, jnp.sin(angle) * one]))


def _dot(matrix: Array, x: Array) -> Array:
    # Written out, the products fuse into one elementwise kernel; a reduction would not.
    total = matrix[0] * x[0]
    for row in range(2, SIZE):  # The slope has no feature.
        total += matrix[row] * x[row]
    return total


def forecast(levels: Levels, x: Array) -> tuple[Array, Array]:
    """The log-rate and its variance."""
    variance = _dot(_dot(levels.covariance, x[:, None]), x)
    return _dot(levels.mean, x), materialise(jnp.maximum(variance, 0.0))


def relevel(levels: Levels, change: Array, variance: Array) -> Levels:
    """Move the level, and add to its variance."""
    level = _unit(0, levels.mean)
    added = level[:, None] * level[None] * variance[None, None]
    return Levels(levels.mean + level * change[None], levels.covariance + added)


def learn(
    levels: Levels, x: Array, counts: Array, mean: Array, dispersion: Array, weight: Array
) -> tuple[Levels, Array]:
    """Update on counts with this forecast mean and negative-binomial dispersion.

    The rate is taken as gamma, so a zero lowers it by a bounded factor and no count overshoots.
    The second result is the change of the log-rate.
    """
    direction = materialise(_dot(levels.covariance, x[:, None]))
    variance = jnp.maximum(_dot(direction, x), TINY)
    gain = variance * weight / (1 + dispersion * mean)
    change = jnp.log1p(gain * counts) - jnp.log1p(gain * mean)
    information = weight * counts / (1 + dispersion * mean * jnp.exp(change))
    shrink = information / (1 + variance * information)
    return Levels(
        levels.mean + direction * (change / variance)[None],
        levels.covariance - direction[:, None] * direction[None] * shrink[None, None],
    ), change


def advance(levels: Levels, noise: Float[Array, "state *series"], quiet: Array) -> Levels:
    """Move on one period. The slope fades where `quiet`, so that no gap is extrapolated to 0."""
    level, slope = _unit(0, levels.mean), _unit(1, levels.mean)
    fade = 1 - 0.1 * slope * quiet[None]
    mean, covariance = levels
    covariance = covariance * fade[:, None] + level[:, None] * covariance[1:2]
    covariance = covariance * fade[None] + level[None] * covariance[:, 1:2] + diagonal(noise)
    cap = _MAX_VARIANCE / jnp.maximum(covariance[:1, :1], _MAX_VARIANCE)
    return Levels(mean * fade + level * mean[1:2], covariance * cap)
