"""Each series' own effect: a Kalman filter on its level, slope and season."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from posstend_jax.methods.adaptive import constants
from posstend_jax.methods.adaptive.odds import TINY
from posstend_jax.tensor.fusion import materialise

Cells = Float[Array, "category location"]
Categories = Float[Array, "category 1"]
Rows = Float[Array, "*time category location"]  # one period, or a stack of them

_LEAST_VARIANCE = 1e-5  # One count teaches no more than this, or float32 loses the covariance.
_ROUNDS = 12  # of the fixed point for the variances between series


class Levels(NamedTuple):
    """The coefficients of `regressors`, each in units of its vague standard deviation."""

    mean: Float[Array, "term category location"]
    covariance: Float[Array, "term term category location"]


class Forecast(NamedTuple):
    """The own effect in one period."""

    log_rate: Cells
    variance: Cells
    gain: Float[Array, "term category location"]


def total(cells: Array) -> Array:
    """The sum over locations."""
    return cells.sum(-1, keepdims=True)


def regressors(time: Array, frequencies: Float[Array, " harmonic"]) -> Float[Array, " term"]:
    """1, the time, and a cosine and a sine for each frequency that is not 0."""
    _, slope, wave = (variance**0.5 for variance in constants.VAGUE)
    angles, wave = 2 * jnp.pi * (frequencies * time % 1), jnp.where(frequencies > 0, wave, 0)
    line = jnp.stack([jnp.ones_like(time), slope * time])
    return jnp.concatenate([line, wave * jnp.cos(angles), wave * jnp.sin(angles)])


def _is_level(terms: int) -> np.ndarray:
    return (np.arange(terms) == 0)[:, None, None]


def _vague(terms: int) -> Array:
    return jnp.where(_is_level(terms), constants.VAGUE[0], 1.0)


def independent(level: Cells, terms: int, variances: Array | None = None) -> Levels:
    """These levels with no slope or season, vague unless `variances` are given."""
    mean = jnp.where(_is_level(terms), level[None], 0)
    variances = jnp.broadcast_to(_vague(terms) if variances is None else variances, mean.shape)
    diagonal = np.eye(terms, dtype=bool)[..., None, None]
    return Levels(mean, jnp.where(diagonal, variances[None].astype(mean.dtype), 0))


def move(levels: Levels, shift: Cells, variance: Cells | None = None) -> Levels:
    """Shift each level, and add to its variance."""
    first = _is_level(len(levels.mean))
    mean = levels.mean + jnp.where(first, shift[None], 0)
    if variance is None:
        return Levels(mean, levels.covariance)
    return Levels(
        mean, levels.covariance + jnp.where(first[None] & first[:, None], variance[None, None], 0)
    )


def forecast(levels: Levels, regressors: Float[Array, " term"]) -> Forecast:
    """The log rate and its variance."""

    def along(array: Array) -> Array:
        # Written out, the sum fuses with its neighbours; a contraction would not.
        return sum((array[k] * regressors[k] for k in range(1, len(array))), array[0])

    gain = materialise(along(levels.covariance))
    return Forecast(*materialise((along(levels.mean), jnp.maximum(along(gain), 1e-9))), gain)


def learn(levels: Levels, own: Forecast, ratio: Cells, precision: Cells) -> Levels:
    """The gamma-Poisson update, for a count of `ratio` times its mean.

    `precision` is the count's weight over its relative variance: the mean, for a Poisson count.
    """
    worth = own.variance * precision / (1 + _LEAST_VARIANCE * precision)
    shift, learned = jnp.log1p(worth * ratio) - jnp.log1p(worth), worth * (ratio + 1) / 2
    shift, shrink = materialise((shift / own.variance, learned / (1 + learned) / own.variance))
    outer = own.gain[:, None] * own.gain[None] * shrink[None, None]
    return Levels(levels.mean + own.gain * shift[None], levels.covariance - outer)


def pooled_prior(fitted: Levels, known: Bool[Array, "category location"]) -> Levels:
    """What the `known` series have in common, as the prior of each. `fitted` began vague.

    Each term's variance between series is how far they differ beyond their errors. A series that
    lies far from the rest keeps a wide prior.
    """
    terms, _, locations = fitted.mean.shape
    is_level, vague = _is_level(terms), _vague(terms).astype(fitted.mean.dtype)
    left = jnp.stack([fitted.covariance[term, term] for term in range(terms)])
    learned = jnp.maximum(1 - left / vague, 1e-3)
    level = jnp.where(known, fitted.mean[0], -1e3)
    rate = known * jnp.exp(level - level.max(-1, keepdims=True))

    def deviations(centre: Categories) -> tuple[Array, Array]:
        # Levels are compared as ratios, which stay exact for a series with no case.
        relative = (rate / centre)[None]
        estimate = jnp.where(is_level, relative - 1, fitted.mean / learned)
        return estimate, jnp.where(is_level, left * relative, left / learned) + 1e-9

    def centre_of(weight: Array) -> Categories:
        return (total(weight * rate) + 1e-12) / (total(weight) + 1e-12)

    def refine(_: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        estimate, error = deviations(current[0])
        weight = known[None] * current[1] / (error + current[1])
        excess = (weight**2 * (estimate**2 - error)).sum((1, 2), keepdims=True)
        between = excess / ((weight**2).sum((1, 2), keepdims=True) + TINY)
        between = jnp.where(is_level & (locations == 1), vague, between)
        return centre_of(weight[0]), jnp.maximum(between, 1e-6)

    centre, between = jax.lax.fori_loop(0, _ROUNDS, refine, (centre_of(known), vague))
    estimate, error = deviations(centre)
    apart = jnp.maximum(estimate**2 - constants.BOUND**2 * (between + error), 0)
    variances = jnp.where(known[None], between + apart, vague)
    # A level starts as near the centre as its own counts allow, and so has no long way to travel.
    reach = constants.BOUND * jnp.sqrt(left[0])
    level = fitted.mean[0] - jnp.clip(jnp.log(jnp.where(known, rate / centre, 1)), -reach, reach)
    return independent(level, terms, jnp.where(is_level, jnp.minimum(variances, vague), variances))
