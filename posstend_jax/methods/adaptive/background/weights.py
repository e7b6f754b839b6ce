"""Each count's weight in the estimates, from the odds of an outbreak; and changes of level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from posstend_jax.methods.adaptive import odds
from posstend_jax.methods.adaptive.background.levels import Cells, Rows
from posstend_jax.methods.adaptive.background.noise import Error
from posstend_jax.methods.adaptive.config import Config, Constants
from posstend_jax.xla.fusion import sum_rows


class Message(NamedTuple):
    """From one pass over the baseline to the next, as in a smoother. With no pass, both are 1."""

    in_control: Rows  # the chance of no outbreak, from this period and those that came before it
    ratio: Rows  # the likelihood ratio of an outbreak, from those before it alone


class Regime(NamedTuple):
    """Each series' odds of a rise and of a fall, and how long it has been where it is."""

    odds: Float[Array, "shift 2 category location"]
    periods_away: Cells  # in a row, with odds above 1
    periods_at_level: Cells  # weighted; 0 before the first count


class Weights(NamedTuple):
    """What the odds make of one period's counts."""

    level: Cells  # the weight in the series' own effect
    in_control: Cells  # the chance of no outbreak and no fall
    prior_odds: Cells  # see `prior_odds`
    new_level: Bool[Array, "category location"]
    message: Message  # for the next pass


class Lagged(NamedTuple):
    """The last `lag` periods' errors, oldest first, with the periods on a first axis."""

    errors: tuple[Array, ...]
    prior_odds: Array
    ratio: Array  # the likelihood ratio of an outbreak


def begin(c: Constants, shape: tuple[int, ...], dtype: DTypeLike) -> tuple[Regime, Lagged]:
    """Before any count."""
    zero, held = jnp.zeros(shape, dtype), jnp.zeros((c.lag, *shape), dtype)
    regime = Regime(jnp.zeros((len(c.weight_shifts), 2, *shape), dtype), zero, zero)
    return regime, Lagged((held,) * len(Error._fields), held, held)


def prior_odds(c: Constants, regime: Regime, message: Message) -> Cells:
    """The odds of an outbreak before a count is seen. They lower its weight in pooled estimates."""
    rise, fall = sum_rows(regime.odds) + c.weight_onset
    return c.pooled_odds_factor * rise * message.ratio + fall


def update(
    config: Config,
    regime: Regime,
    score: Cells,
    information: Cells,
    usable: Cells,
    last: Message,
    first_pass: Array | bool = False,
) -> tuple[Regime, Weights]:
    """See a period's scores. Those that are not `usable` count as missing."""
    c = config.constants
    sides = jnp.stack([score, -score]) * usable[None]
    shifts = jnp.asarray(c.weight_shifts, score.dtype)
    ratios = odds.log_ratios(shifts, sides, (information * usable)[None])
    seen = odds.update(regime.odds, c.weight_onset, ratios, c.stay, c.odds_cap)
    rise, fall = seen.posterior
    weight = usable * last.in_control / (1 + rise * last.ratio + fall)

    # A move that outlasts the level it left is the level, however short both were.
    away = jnp.where(jnp.maximum(rise, fall) > 1, regime.periods_away + usable * last.in_control, 0)
    watched = jnp.where(rise > fall, config.signs.max() > 0, config.signs.min() < 0)
    longest = jnp.where(watched, config.new_level_after, c.new_level_after_unwatched)
    moved = (away > jnp.minimum(longest, regime.periods_at_level)) & (usable > 0)
    at_level = jnp.where(moved, away, regime.periods_at_level + weight)

    ratio = jnp.maximum(seen.prior[0] * ((1 - c.stay) / c.weight_onset), 1)
    # The first pass begins from means that epidemics have raised, so its falls are not passed on.
    message = Message(1 / (1 + jnp.where(first_pass, rise, rise + fall)), ratio)
    weights = Weights(weight, 1 / (1 + rise + fall), prior_odds(c, regime, last), moved, message)
    return Regime(seen.carried * ~moved[None, None], away * ~moved, at_level), weights


def lag(
    c: Constants, lagged: Lagged, error: Error, prior: Cells, log_ratio: Cells, now: Array | bool
) -> tuple[Lagged, Error]:
    """Fixed-lag smoothing: hold these errors, and give the oldest, weighted from both sides.

    The baseline knows later periods from another pass, and so takes its errors `now`.
    """
    if now is True:
        return lagged, error.times(1 / (1 + prior))
    ratio = jnp.exp(jnp.minimum(log_ratio, odds.LARGEST_EXPONENT / c.lag))
    later = 1.0
    for each in (ratio, *lagged.ratio[:0:-1]):
        later = 1 - c.stay + c.stay * each * later
    oldest = Error(*(held[0] for held in lagged.errors))
    given = jax.tree.map(lambda new, old: jnp.where(now, new, old), error, oldest)
    against = jnp.where(now, prior, lagged.prior_odds[0] * jnp.maximum(later, 1))
    held = Lagged(tuple(error.times(jnp.logical_not(now))), prior, ratio)
    lagged = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), lagged, held)
    return lagged, given.times(1 / (1 + against))
