"""Which counts are calm enough to learn from, and when a lasting move is the new level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from posstend_jax.methods.adaptive import constants, odds
from posstend_jax.methods.adaptive.background.levels import Cells, Rows
from posstend_jax.methods.adaptive.background.noise import Error
from posstend_jax.tensor.fusion import materialise, sum_rows


class Hindsight(NamedTuple):
    """What a pass over the baseline in the other direction saw. Both are 1 if there was none."""

    calm: Rows  # the chance of no outbreak, from this period and those beyond it
    ratio: Rows  # the likelihood ratio of an outbreak, from those beyond it alone


class Guard(NamedTuple):
    """Each series' odds of a rise and of a fall, and how long it has been where it is."""

    odds: Float[Array, "size 2 category location"]
    away: Cells  # periods in a row with odds above 1
    settled: Cells  # periods that taught the present level; 0 before the first count


class Weights(NamedTuple):
    """How far one period's counts may teach."""

    level: Cells
    suspicion: Cells  # the odds against teaching the noise, which never depend on the count itself
    moved: Bool[Array, "category location"]  # the count is the new level
    hindsight: Hindsight  # for a pass in the other direction


class Waiting(NamedTuple):
    """The last `HINDSIGHT` periods' errors, oldest first, with the periods on a first axis."""

    errors: tuple[Array, ...]
    suspicion: Array
    ratio: Array


def begin(shape: tuple[int, ...], dtype: DTypeLike) -> tuple[Guard, Waiting]:
    """Before any count."""
    zero, held = jnp.zeros(shape, dtype), jnp.zeros((constants.HINDSIGHT, *shape), dtype)
    guard = Guard(jnp.zeros((len(constants.GUARD.sizes), 2, *shape), dtype), zero, zero)
    return guard, Waiting((held,) * len(Error._fields), held, held)


def suspicion(guard: Guard, hindsight: Hindsight) -> Cells:
    """The odds against a count's teaching what series share, before it is seen."""
    rise, fall = sum_rows(guard.odds) + constants.GUARD.onset
    return materialise(constants.GUARD.caution * rise * hindsight.ratio + fall)


def advance(
    guard: Guard,
    score: Cells,
    information: Cells,
    usable: Cells,
    hindsight: Hindsight,
    signs: Array,
) -> tuple[Guard, Weights]:
    """See a period's scores. Those that are not `usable` count as missing."""
    sides = jnp.stack([score, -score]) * usable[None]
    sizes = jnp.asarray(constants.GUARD.sizes, score.dtype)
    ratios = odds.log_ratios(sizes, sides, (information * usable)[None])
    seen = odds.advance(guard.odds, constants.GUARD.onset, ratios)
    rise, fall = materialise(seen.after)
    weight = materialise(usable * hindsight.calm / (1 + rise * hindsight.ratio + fall))

    # A move that outlasts the level it left is the level, however short both were.
    away = jnp.where(jnp.maximum(rise, fall) > 1, guard.away + usable * hindsight.calm, 0)
    watched = jnp.where(rise > fall, signs.max() > 0, signs.min() < 0)
    patience = jnp.minimum(jnp.where(watched, *constants.NEW_LEVEL_AFTER), guard.settled)
    moved = (away > patience) & (usable > 0)
    settled = jnp.where(moved, away, guard.settled + weight)

    ratio = jnp.maximum(seen.before[0] * ((1 - constants.STAY) / constants.GUARD.onset), 1)
    weights = Weights(
        weight, suspicion(guard, hindsight), moved, Hindsight(1 / (1 + rise + fall), ratio)
    )
    return Guard(seen.carried * ~moved[None, None], away * ~moved, settled), weights


def release(
    waiting: Waiting, error: Error, suspicion: Cells, log_ratio: Cells, at_once: Array | bool
) -> tuple[Waiting, Error]:
    """Hold this period's errors back, and give the oldest, weighed by the periods on both sides.

    The baseline has its hindsight from another pass, and so takes its errors `at_once`.
    """
    if at_once is True:
        return waiting, materialise(error.times(1 / (1 + suspicion)))
    ratio = jnp.exp(jnp.minimum(log_ratio, odds.LARGEST_EXPONENT / constants.HINDSIGHT))
    later = 1.0
    for each in (ratio, *waiting.ratio[:0:-1]):
        later = 1 - constants.STAY + constants.STAY * each * later
    oldest = Error(*(held[0] for held in waiting.errors))
    taught = jax.tree.map(lambda new, old: jnp.where(at_once, new, old), error, oldest)
    against = jnp.where(at_once, suspicion, waiting.suspicion[0] * jnp.maximum(later, 1))
    held = Waiting(tuple(error.times(jnp.logical_not(at_once))), suspicion, ratio)
    waiting = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), waiting, held)
    return waiting, materialise(taught.times(1 / (1 + against)))
