"""Rank cells by their excess since the chart last left zero, its estimate of the change."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from posstend_jax.charts.cusum import Direction
from posstend_jax.decomposition.objective.likelihood import deviance


@jax.jit
def signed_root_deviance(
    counts: Array, expected: Array, dispersion: ArrayLike | None = None
) -> Array:
    """The likelihood ratio of each count, on a standard normal scale."""
    expected = jnp.maximum(expected, 1e-20)
    excess, inflation = counts - expected, 1 if dispersion is None else 1 + dispersion * expected
    # Near the mean, where the deviance is lost to rounding, its series takes over.
    near = jnp.abs(excess) < 0.02 * expected
    skew = (2 - 1 / inflation) / (6 * expected)
    series = excess / jnp.sqrt(expected * inflation) * (1 - excess * skew)
    size = jnp.sqrt(jnp.where(near, 1, deviance(counts, expected, dispersion)))  # type: ignore
    return jnp.where(near, series, jnp.sign(excess) * size)


@partial(jax.jit, static_argnames="direction")
def built_up_evidence(
    counts: Float[Array, "*cell time"],
    expected: Float[Array, "*cell time"],
    carried: Bool[Array, " time"],
    direction: Direction,
    dispersion: ArrayLike | None = None,
) -> Float[Array, "*cell time"]:
    """The signed root deviance of each cell's total, large in the direction watched.

    A total goes on into the next period where `carried` is True, and starts again where it is not.
    """
    missing = jnp.isnan(counts)
    parts = (
        [counts, expected] if dispersion is None else [counts, expected, dispersion * expected**2]
    )
    stacked = jnp.stack(
        [jnp.moveaxis(jnp.where(missing, 0, part), -1, 0) for part in parts], axis=1
    )

    def step(total: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        total = total + period[0]
        return jnp.where(period[1], total, 0), total

    _, totals = jax.lax.scan(step, jnp.zeros_like(stacked[0]), (stacked, carried))
    if dispersion is not None:  # That of the total, which has the sum of the periods' variances.
        dispersion = totals[:, 2] / jnp.maximum(totals[:, 1] ** 2, 1e-20)
    score = jnp.moveaxis(signed_root_deviance(totals[:, 0], totals[:, 1], dispersion), 0, -1)
    return {"up": score, "down": -score, "both": jnp.abs(score)}[direction]
