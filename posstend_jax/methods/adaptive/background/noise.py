"""How far counts stray from their forecasts: dispersion, tails and drift.

Each is a weighted mean over past errors, so the filter carries running sums.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive import constants
from posstend_jax.methods.adaptive.background.levels import Categories, Cells, total
from posstend_jax.tensor.fusion import materialise


class Noise(NamedTuple):
    """A count's variance is `factor * (linear * mean + quadratic * mean^2)`, within limits."""

    linear: Categories
    quadratic: Categories
    factor: Cells
    own_doubt: Cells  # 1 over the degrees of freedom that the factor rests on
    doubt: Categories  # the same for the category's terms
    tail: Float[Array, ""]  # 1 over the degrees of freedom of swings in the rate
    drift: Categories  # the variance of a level's step

    def pooled(self, mean: Cells) -> Cells:
        """The variance over the mean, for a typical series of the category."""
        linear, quadratic = constants.MOST_DISPERSION
        return jnp.minimum(self.linear + self.quadratic * mean, linear + quadratic * mean)

    def spread(self, mean: Cells) -> Cells:
        """The variance over the mean, which is at least Poisson's."""
        return jnp.maximum(self.factor * self.pooled(mean), 1)


class Error(NamedTuple):
    """What one period's counts say of the dispersion and the tail."""

    mean: Cells
    square: Cells  # an estimate of the variance over the mean
    weight: Cells  # of that estimate
    tail: Cells  # an estimate of the tail, times its weight
    tail_weight: Cells

    def times(self, weight: Array) -> "Error":
        """The same errors, with less weight."""
        return Error(self.mean, self.square, *(weight * part for part in self[2:]))


class Sums(NamedTuple):
    """Running sums over errors."""

    series: Float[Array, "2 category location"]
    category: Float[Array, "9 category 1"]


def no_sums(shape: tuple[int, ...], dtype: DTypeLike) -> Sums:
    """Before any error."""
    return Sums(jnp.zeros((2, *shape), dtype), jnp.zeros((9, shape[0], 1), dtype))


def bounded_square(count: Cells, mean: Cells, spread: Cells) -> Cells:
    """The squared error over the mean, cut at the count whose score would be `BOUND`."""
    skewness = (2 * spread - 1) * jax.lax.rsqrt(spread * mean)
    bound = constants.BOUND + skewness * (constants.BOUND**2 - 1) / 6
    return jnp.minimum((count - mean) ** 2 / mean, spread * bound**2)


def tail_step(beyond: Cells) -> Cells:
    """The change of the tail that would explain a share of scores `beyond` the bound."""
    bound = constants.BOUND
    slope = (bound**3 - 3 * bound) / 4 * math.exp(-(bound**2) / 2) / math.sqrt(2 * math.pi)
    return (beyond - math.erfc(bound / math.sqrt(2)) / 2) / slope


def drift_terms(
    noise: Noise, recent: Cells, score: Cells, weight: Cells, size: Cells, level_variance: Cells
) -> tuple[tuple[Cells, Cells], Cells]:
    """The weight of these scores on the drift and their estimate times it; and the next `recent`.

    `size` is the mean over the standard deviation, and `recent` a fading sum of past scores. A
    drifting level makes a score resemble the recent ones. Only recent falls count, since outbreaks
    go up.
    """
    error = weight * jnp.clip(score, -constants.CLEAR, constants.CLEAR)
    decay = 1 / (1 + jnp.maximum(level_variance * size**2, size * constants.DRIFT[0]))
    span = 1 / (1 - (constants.MEMORY * decay) ** 2)
    scale = size**2 * span * (1 - jnp.minimum(level_variance * size**2, 1))
    information = weight * scale**2 * (span - 1) / 2
    estimate = scale * error * jnp.minimum(recent, 0) + information * noise.drift
    return (information, estimate), decay * (recent + error)


def add(sums: Sums, noise: Noise, error: Error, drift: tuple[Cells, Cells]) -> Sums:
    """Add a period's errors, and forget a little."""
    x = 1 / noise.pooled(error.mean)
    y, excess = error.mean * x, (error.square - 1) * x
    normal_equations = (
        error.weight * part for part in (x * x, x * y, y * y, x * excess, y * excess)
    )
    category = total(jnp.stack([*normal_equations, error.tail_weight, error.tail, *drift]))
    new = Sums(jnp.stack([error.weight * error.square * x, error.weight]), category)
    return jax.tree.map(lambda old, term: constants.MEMORY * old + term, sums, new)


def _dispersion(normal_equations: Array, errors: Categories) -> tuple[Categories, Categories]:
    """Least squares for the two terms of the variance beyond Poisson's, neither negative."""
    xx, xy, yy, x_excess, y_excess = normal_equations
    first, one_error = constants.FIRST_DISPERSION, xx / (errors + 1) + 1e-12
    xx, x_excess = xx + one_error, x_excess + one_error * first.linear
    yy, y_excess = yy + first.weight, y_excess + first.weight * first.quadratic
    # Where means barely differ the terms cannot be told apart, and rounding could leave nothing.
    apart = jnp.maximum(yy - xy / xx * xy, 1e-5 * yy)
    quadratic = jnp.clip((y_excess - xy / xx * x_excess) / apart, 0, jnp.maximum(y_excess, 0) / yy)
    return 1 + jnp.maximum(x_excess - xy * quadratic, 0) / xx, quadratic


def _factors(squares: Cells, errors: Cells) -> tuple[Cells, Cells]:
    """Each series' factor, shrunk towards 1 unless they clearly differ, and the doubt of it."""
    series = jnp.minimum(errors, 1).sum() + 1e-6
    chance = 2 * (series + constants.CLEAR * jnp.sqrt(2 * series))
    between = (((squares - errors) ** 2 / (errors + 1e-6)).sum() - chance) / (errors.sum() + 1e-6)
    # In a few periods a noisy series looks like one with an outbreak, so short ones borrow more.
    least = constants.BORROWED + jnp.maximum(constants.BORROWED - errors, 0)
    borrowed = jnp.maximum(2 / jnp.maximum(between, 1e-4), least)
    return jnp.maximum(squares + borrowed, 1) / (errors + borrowed), 1 / (errors + borrowed + 2)


def _drift(information: Categories, estimates: Categories) -> Categories:
    """Each category's drift, shrunk towards the table's."""
    known = information.sum() + 1 / constants.DRIFT[1] ** 4
    table = jnp.maximum(estimates.sum() / known, 0)
    borrowed = constants.BORROWED / (table**2 + 1 / known)
    return jnp.maximum(estimates + borrowed * table, 0) / (information + borrowed)


def estimate(sums: Sums) -> Noise:
    """The noise that the sums give."""
    squares, errors = sums.series
    tail_weight, tail, *drift = sums.category[5:]
    periods = errors.sum() / (jnp.minimum(errors, 1).sum() + 1e-6)
    heaviest = constants.TAIL.heaviest * jnp.minimum(periods / constants.TAIL.periods, 1)
    noise = Noise(
        *_dispersion(sums.category[:5], total(errors)),
        *_factors(squares, errors),
        doubt=1 / (total(errors) + constants.BORROWED),
        tail=jnp.clip(tail.sum() / (tail_weight.sum() + 1), 0, heaviest),
        drift=_drift(*drift),
    )
    return materialise(noise)
