"""Each category's shared effect: a random walk with jumps, averaged over sizes of its step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive.background.levels import Categories, Cells, total
from posstend_jax.methods.adaptive.config import Constants
from posstend_jax.methods.adaptive.odds import LARGEST_EXPONENT
from posstend_jax.xla.fusion import max_rows, sum_rows

_ROUNDS = 3  # of reweighting

Index = Callable[[Cells], Cells]  # the dispersion index at a mean


class Shared(NamedTuple):
    """A Kalman filter on the log effect for each of `shared_steps`."""

    mean: Float[Array, "walk category 1"]
    variance: Float[Array, "walk category 1"]
    log_likelihood: Float[Array, "walk category 1"]


class Forecast(NamedTuple):
    """The log effect before a period is seen."""

    mean: Categories
    variance: Categories


class Conditioned(NamedTuple):
    """The effect with a period seen, over its forecast."""

    ratio: Cells  # given the other locations
    variance: Cells  # of that ratio's logarithm
    cases: Cells  # each count and its prior mean, as Poisson counts of the same precision
    exposure: Cells
    move: Categories  # the log ratio, given all locations


def begin(c: Constants, categories: int, dtype: DTypeLike) -> Shared:
    """An effect that nothing is known of."""
    zero = jnp.zeros((len(c.shared_steps), categories, 1), dtype)
    return Shared(zero, zero + c.level_variance, zero)


def predict(shared: Shared) -> Forecast:
    """A model average. Its prior is the squared mean of the categories' posteriors."""
    own = jnp.exp(shared.log_likelihood)
    weight = own * (own / sum_rows(own)[None]).mean(1, keepdims=True) ** 2
    weight /= sum_rows(weight)[None]
    mean = sum_rows(weight * shared.mean)
    squares = shared.variance + (shared.mean - mean[None]) ** 2
    return Forecast(mean, sum_rows(weight * squares))


def _with_jump(c: Constants, variance: Array, move: Array, precision: Array) -> Array:
    """The prior variance, widened until the move is no longer significant."""
    return jnp.maximum(variance, (move / c.significant) ** 2 - 1 / precision)


def _move(cases: Array, exposure: Array) -> tuple[Array, Array]:
    """The log ratio of two totals, and its precision."""
    return jnp.log((cases + 0.5) / (exposure + 0.5)), (cases + exposure) / 2 + 1e-9


def _root_residual(count: Cells, mean: Cells, index: Cells) -> Cells:
    """A quick score, on the square-root scale, where one rare case is no outlier."""
    return 2 * (jnp.sqrt(count + 0.5) - jnp.sqrt(mean + 0.5)) * jax.lax.rsqrt(index)


def _some_stayed(count: Cells, before: Cells, after: Cells, index: Index, weight: Cells) -> Array:
    """Whether "a location stayed where it was" explains the counts better than "all moved"."""
    moved, stayed = (_root_residual(count, mean, index(mean)) ** 2 for mean in (after, before))
    ratios = weight * jnp.exp(jnp.minimum((moved - stayed) / 2, LARGEST_EXPONENT))
    return total(ratios) > total(weight) + jnp.sqrt(total(weight))


def condition(
    c: Constants, prior: Forecast, count: Cells, mean: Cells, index: Index, weight: Cells
) -> Conditioned:
    """The ratio of counts to their prior means, by iteratively reweighted gamma-Poisson updates.

    A sudden fall is shared only if every location shares it. If some stay where they were, the
    others are short of reports, and the effect does not follow them.
    """

    def reweight(_: Array, current: tuple[Array, ...]) -> tuple[Array, ...]:
        moved = mean * current[0]
        dispersion = index(moved)
        outlying = (_root_residual(count, moved, dispersion) / c.outlier) ** 2
        robust = weight / dispersion / jnp.maximum(outlying, 1)
        cases, exposure = total(robust * count), total(robust * mean)
        shape = 1 / _with_jump(c, prior.variance, *_move(cases, exposure))
        return (cases + shape) / (exposure + shape), robust, shape

    one = jnp.ones_like(prior.mean)
    ratio, robust, shape = jax.lax.fori_loop(0, _ROUNDS, reweight, (one, weight, one))

    sudden = (ratio < 1) & (shape * prior.variance < (c.significant / c.outlier) ** 2)
    short = sudden & _some_stayed(count, mean, mean * ratio, index, weight)
    robust = jnp.where(short, 0, robust)

    cases, exposure = robust * count, robust * mean
    others = [jnp.maximum(total(each) - each, 0) for each in (cases, exposure)]
    shape = 1 / _with_jump(c, prior.variance, *_move(*others))
    above, below = (each + shape for each in others)
    move = jnp.where(short, 0, jnp.log(ratio))
    return Conditioned(above / below, 2 / (above + below), cases, exposure, move)


def shortfall(prior: Forecast, count: Cells, mean: Cells, index: Cells, weight: Cells) -> Array:
    """How many standard errors a category's total fell short, if most locations did; else 0."""
    below = _root_residual(count, mean, index) < -1
    move, precision = _move(total(weight * count / index), total(weight * mean / index))
    most = 2 * total(weight * below) > total(weight)
    return jnp.where(most, -move * jax.lax.rsqrt(prior.variance + 1 / precision), 0)


def update(
    c: Constants, shared: Shared, prior: Forecast, seen: Conditioned, weight: Cells
) -> Shared:
    """Update each filter and its likelihood from the weighted counts, and let it take a step."""
    move, precision = _move(total(weight * seen.cases), total(weight * seen.exposure))
    move, precision = (prior.mean + move)[None] - shared.mean, precision[None]
    inflation = 1 + shared.variance * precision
    # The error is winsorised, so that one jump does not make a random walk.
    square = jnp.minimum(move**2 * precision / inflation, c.outlier**2)
    log_likelihood = c.discount * shared.log_likelihood - (jnp.log(inflation) + square) / 2
    variance = _with_jump(c, shared.variance, move, precision)
    left = 1 / (1 + variance * precision)
    return Shared(
        shared.mean + move * (1 - left),
        variance * left + jnp.asarray(c.shared_steps, move.dtype)[:, None, None] ** 2,
        jnp.maximum(log_likelihood - max_rows(log_likelihood)[None], -(c.outlier**2)),
    )
