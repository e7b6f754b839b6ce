"""Each category's shared effect: a random walk that can jump, as steady as its past shows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive import constants
from posstend_jax.methods.adaptive.background.levels import Categories, Cells, total
from posstend_jax.methods.adaptive.odds import LARGEST_EXPONENT
from posstend_jax.tensor.fusion import materialise, max_rows, sum_rows

_ROUNDS = 3  # of reweighting


class Shared(NamedTuple):
    """A Kalman filter on the log effect for each of `WALKS`, and its log likelihood."""

    mean: Float[Array, "walk category 1"]
    variance: Float[Array, "walk category 1"]
    fit: Float[Array, "walk category 1"]


class Prior(NamedTuple):
    """The log effect before a period is seen."""

    mean: Categories
    variance: Categories


class Conditioned(NamedTuple):
    """The effect with a period seen, over the prior's mean."""

    ratio: Cells  # given the other locations
    variance: Cells  # of that ratio's logarithm
    cases: Cells  # each count and its prior mean, as Poisson counts of the same worth
    exposure: Cells


def begin(categories: int, dtype: DTypeLike) -> Shared:
    """An effect that nothing is known of."""
    zero = jnp.zeros((len(constants.WALKS), categories, 1), dtype)
    return Shared(zero, zero + constants.VAGUE[0], zero)


def forecast(shared: Shared) -> Prior:
    """The filters' forecasts, weighed by their fit here and by how two random categories vote."""
    own = jnp.exp(shared.fit)
    weight = own * (own / sum_rows(own)[None]).mean(1, keepdims=True) ** 2
    weight /= sum_rows(weight)[None]
    mean = sum_rows(weight * shared.mean)
    spread = shared.variance + (shared.mean - mean[None]) ** 2
    return Prior(*materialise((mean, sum_rows(weight * spread))))


def _with_jump(variance: Array, move: Array, precision: Array) -> Array:
    """The prior variance, widened until the move is no more than `CLEAR` standard errors."""
    return jnp.maximum(variance, (move / constants.CLEAR) ** 2 - 1 / precision)


def _move(cases: Array, exposure: Array) -> tuple[Array, Array]:
    """The log ratio of two totals, and its precision."""
    return jnp.log((cases + 0.5) / (exposure + 0.5)), (cases + exposure) / 2 + 1e-9


def _root_residual(count: Cells, mean: Cells, spread: Cells) -> Cells:
    """A quick score, on the square-root scale, where one rare case is no outlier."""
    return 2 * (jnp.sqrt(count + 0.5) - jnp.sqrt(mean + 0.5)) * jax.lax.rsqrt(spread)


def _some_stayed(
    count: Cells, before: Cells, after: Cells, spread_at: Callable[[Cells], Cells], weight: Cells
) -> Array:
    """Whether "a location stayed where it was" explains the counts better than "all moved"."""
    moved, stayed = (_root_residual(count, mean, spread_at(mean)) ** 2 for mean in (after, before))
    ratios = materialise(weight * jnp.exp(jnp.minimum((moved - stayed) / 2, LARGEST_EXPONENT)))
    return total(ratios) > total(weight) + jnp.sqrt(total(weight))


def condition(
    prior: Prior, count: Cells, mean: Cells, spread_at: Callable[[Cells], Cells], weight: Cells
) -> Conditioned:
    """A robust ratio of counts to their prior means. `spread_at(m)` is their variance over `m`.

    A sudden fall is shared only if every location shares it. If some stay where they were, the
    others are short, and the effect does not follow them.
    """

    def refine(_: Array, current: tuple[Array, ...]) -> tuple[Array, ...]:
        moved = mean * current[0]
        spread = spread_at(moved)
        outlying = (_root_residual(count, moved, spread) / constants.BOUND) ** 2
        worth = weight / spread / jnp.maximum(outlying, 1)
        cases, exposure = total(worth * count), total(worth * mean)
        strength = 1 / _with_jump(prior.variance, *_move(cases, exposure))
        return (cases + strength) / (exposure + strength), worth, strength

    one = jnp.ones_like(prior.mean)
    ratio, worth, strength = jax.lax.fori_loop(0, _ROUNDS, refine, (one, weight, one))

    sudden = (ratio < 1) & (strength * prior.variance < (constants.CLEAR / constants.BOUND) ** 2)
    short = sudden & _some_stayed(count, mean, mean * ratio, spread_at, weight)
    worth = materialise(jnp.where(short, 0, worth))

    cases, exposure = worth * count, worth * mean
    others = [jnp.maximum(total(each) - each, 0) for each in (cases, exposure)]
    strength = 1 / _with_jump(prior.variance, *_move(*others))
    above, below = (each + strength for each in others)
    return Conditioned(*materialise((above / below, 2 / (above + below))), cases, exposure)


def shortfall(prior: Prior, count: Cells, mean: Cells, spread: Cells, weight: Cells) -> Categories:
    """How many standard errors a category's total fell short, if most locations did; else 0."""
    below = _root_residual(count, mean, spread) < -1
    cases, exposure = total(weight * count / spread), total(weight * mean / spread)
    move, precision = _move(cases, exposure)
    most = 2 * total(weight * below) > total(weight)
    return jnp.where(most, -move * jax.lax.rsqrt(prior.variance + 1 / precision), 0)


def learn(shared: Shared, prior: Prior, seen: Conditioned, calm: Cells) -> Shared:
    """Update each filter and its fit from the counts that proved calm, and let it walk on."""
    move, precision = _move(total(calm * seen.cases), total(calm * seen.exposure))
    move, precision = (prior.mean + move)[None] - shared.mean, precision[None]
    spread = 1 + shared.variance * precision
    # The error is bounded, so that one jump does not make a walk.
    surprise = jnp.minimum(move**2 * precision / spread, constants.BOUND**2)
    fit = constants.MEMORY * shared.fit - (jnp.log(spread) + surprise) / 2
    variance = _with_jump(shared.variance, move, precision)
    left = 1 / (1 + variance * precision)
    walks = jnp.asarray(constants.WALKS, move.dtype)[:, None, None]
    return Shared(
        shared.mean + move * (1 - left),
        variance * left + walks**2,
        jnp.maximum(fit - max_rows(fit)[None], -(constants.BOUND**2)),
    )
