"""Rank cells by their excess since the chart last left zero, its estimate of the change."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from posstend_jax.charts.cusum import Direction


@jax.jit
def signed_root_deviance(counts: Array, expected: Array) -> Array:
    """The Poisson likelihood ratio of each count, on a standard normal scale."""
    expected = jnp.maximum(expected, 1e-20)
    excess = counts - expected
    ratio = jnp.where(counts > 0, counts, expected) / expected
    deviance = 2 * (counts * jnp.log(ratio) - excess)
    # Near the mean, where the deviance is lost to rounding, its series takes over.
    near = jnp.abs(excess) < 0.02 * expected
    series = excess / jnp.sqrt(expected) * (1 - excess / (6 * expected))
    return jnp.where(near, series, jnp.sign(excess) * jnp.sqrt(jnp.where(near, 1, deviance)))


@partial(jax.jit, static_argnames="direction")
def built_up_evidence(
    counts: Float[Array, "*cell time"],
    expected: Float[Array, "*cell time"],
    carried: Bool[Array, " time"],
    direction: Direction,
) -> Float[Array, "*cell time"]:
    """The signed root deviance of each cell's total, large in the direction watched.

    A total goes on into the next period where `carried` is True, and starts again where it is not.
    """
    missing = jnp.isnan(counts)
    periods = [jnp.moveaxis(jnp.where(missing, 0, part), -1, 0) for part in (counts, expected)]
    both = jnp.stack(periods, axis=1)

    def step(total: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        total = total + period[0]
        return jnp.where(period[1], total, 0), total

    _, totals = jax.lax.scan(step, jnp.zeros_like(both[0]), (both, carried))
    score = jnp.moveaxis(signed_root_deviance(totals[:, 0], totals[:, 1]), 0, -1)
    return {"up": score, "down": -score, "both": jnp.abs(score)}[direction]
