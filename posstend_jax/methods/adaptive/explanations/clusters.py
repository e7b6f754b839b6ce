"""An outbreak in a zone: a location and its nearest others, the ring about its core, or any part.

A whole zone or a ring is judged by its total. A part is judged as Neill (2011) does, by a product
over the members, which weighs every subset at once and so follows a river, a road or a coast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from posstend_jax.methods.adaptive import constants, odds
from posstend_jax.methods.adaptive.background.levels import Categories, Cells, total
from posstend_jax.methods.adaptive.explanations import zones
from posstend_jax.methods.adaptive.options import Settings
from posstend_jax.tensor.fusion import materialise, sum_rows

Zones = Float[Array, "category zone location"]  # by each zone's size and centre


class Clusters(NamedTuple):
    """Each zone's odds, and running sums on how neighbours move together."""

    odds: Float[Array, "side category shape location"]
    weather: Float[Array, "2 category zone 1"]


class Found(NamedTuple):
    """What one period shows."""

    gain: Float[Array, ""]
    cover: Cells | None  # the log odds, summed over the clusters that hold each location
    new: Cells | None  # near 1 in a cluster that is beyond doubt, and began in this period


class _Shapes(NamedTuple):
    """The clusters about one centre: every whole zone, then the rings, then the parts."""

    outer: np.ndarray  # the index of each one's zone
    inner: np.ndarray  # of the zone that is left out of it, or -1
    totals: int  # how many are judged by their total


class _Total(NamedTuple):
    """A zone's cases against its share of the category's."""

    score: Zones
    expected: Zones
    exposure: Zones  # the variance of its cases with no weather
    spread: Zones  # the factor that weather adds
    possible: Bool[Array, "category zone location"]


def _shapes(nearest: zones.Nearest) -> _Shapes:
    every = np.arange(len(zones.sizes(nearest)))
    large = every[zones.sizes(nearest) >= constants.CLUSTERS.large]
    inner = np.concatenate([0 * every - 1, large - constants.CLUSTERS.ring, 0 * large - 1])
    return _Shapes(np.concatenate([every, large, large]), inner, len(every) + len(large))


def _rows(array: Array, indices: np.ndarray) -> Array:
    """Consecutive zones, as a slice."""
    start = int(indices[0]) if len(indices) else 0
    return array[..., start : start + len(indices), :]


def begin(shape: tuple[int, ...], settings: Settings) -> Clusters:
    """No outbreak, and no weather."""
    assert settings.nearest is not None
    shapes, dtype = len(_shapes(settings.nearest).outer), settings.lambdas.dtype
    return Clusters(
        jnp.zeros((len(settings.signs), shape[0], shapes, shape[1]), dtype),
        jnp.zeros((2, shape[0], len(zones.sizes(settings.nearest)), 1), dtype),
    )


def _as_poisson(ratio: Cells, score: Cells, information: Cells, size: Cells) -> tuple[Cells, Cells]:
    """Cases and an expected count that carry the same evidence as Poisson counts would.

    The cases are held to what the score allows, and to a score of `most_score`, so that a swing in
    one location is no cluster.
    """
    expected, score = (information > 0) * size**2, jnp.clip(score, 0, constants.CLUSTERS.most_score)
    return jnp.minimum(expected * ratio, expected + score * size + (score**2 + 2) / 6), expected


def _root_deviance(cases: Array, expected: Array) -> Array:
    """The signed root of the Poisson deviance."""
    ratio = (cases + 1e-6) / (expected + 1e-6)
    far = jnp.abs(ratio - 1) > 0.03
    step = jnp.where(far, ratio - 1, 1.0)
    curve = jnp.where(far, 2 * (ratio * jnp.log(ratio) - step) / step**2, 1 - (ratio - 1) / 3)
    return (ratio - 1) * jnp.sqrt(jnp.maximum(curve * expected, 1e-12))


def _weather(sums: Array, share: np.ndarray) -> Array:
    """The covariance of log rates within a zone: half this category's, half the table's.

    `share` is that of the locations in a zone of each size.
    The result is 0 where chance could explain it. Twice a squared fall has a variance of 5.
    """
    weight, estimate = sums + sums.mean(1, keepdims=True)
    chance = constants.CLEAR * 5 * share[None, :, None].astype(sums.dtype) * weight
    return jnp.maximum(estimate - chance / jnp.maximum(estimate, 1e-9), 0) / (weight + 1e-3)


def _judge(cases: Zones, expected: Zones, everywhere: Categories, covariance: Array) -> _Total:
    """Zones' totals, given that of all locations."""
    outside = 1 - expected / (everywhere[..., None] + 1e-9)
    # A zone with most of the expected cases is the background, not a cluster.
    possible, outside = (expected > 0) & (outside >= 0.5), jnp.maximum(outside, 0.5)
    spread = 1 + covariance * expected * outside
    score = _root_deviance(cases, expected) * jax.lax.rsqrt(outside * spread)
    return _Total(materialise(score), expected, expected * outside, spread, possible)


def _weather_terms(zone: _Total, weight: Zones, sign: Array) -> Array:
    """What zones add to the running sums. As for the drift, only falls count, for half of it."""
    centred = zone.score + jax.lax.rsqrt(36 * zone.expected + 1)  # The root deviance is low.
    fall = jnp.clip(sign * centred, -constants.BOUND, 0)
    weight = materialise(weight * zone.possible * zone.exposure / zone.spread**2)
    terms = materialise((weight * zone.exposure, weight * (2 * fall**2 * zone.spread - 1)))
    return jnp.stack([term.mean(-1, keepdims=True) for term in terms])


def _member_ratios(cases: Cells, expected: Cells, signs: Array) -> Array:
    """For each side, a location's share of the members times its likelihood ratio as one."""
    rise = jnp.minimum(
        constants.CLUSTERS.ratio - 1, constants.BOUND * jax.lax.rsqrt(expected + 1e-9)
    )
    log_rise = signs[:, None, None] * jnp.log1p(rise)[None]
    log_ratio = cases[None] * log_rise - expected[None] * jnp.expm1(log_rise)
    ratio = jnp.exp(jnp.clip(log_ratio, -odds.LARGEST_EXPONENT, odds.LARGEST_EXPONENT))
    return materialise(constants.CLUSTERS.share * ratio)


def _cover(seen: odds.Odds, own: Array, onset: float, nearest: zones.Nearest) -> Cells:
    """The log odds of the clusters that hold each location, if any category's are above `onset`."""

    outer, inner, totals = _shapes(nearest)
    shell = np.arange(len(zones.sizes(nearest)))[:, None]
    inside, by_total = (inner < shell) & (shell <= outer), np.arange(len(outer)) < totals
    holds = np.stack([inside & by_total, inside & ~by_total]).astype(own.dtype)

    def shares() -> Cells:
        shells = jnp.einsum("kzh,schl->ksczl", holds, seen.shares, precision="highest")
        held = zones.to_members(shells.reshape(-1, *shells.shape[2:]), nearest)
        member = own / (1 - constants.CLUSTERS.share + own)
        return sum_rows(held[: len(own)] + held[len(own) :] * member)

    share = jax.lax.cond(seen.after.max() > onset, shares, lambda: jnp.zeros_like(own[0]))
    return jnp.log(share + 1e-35) + seen.log_after[..., 0]


def advance(
    state: Clusters,
    excess: tuple[Cells, Cells, Cells, Cells],
    onset: float,
    settings: Settings,
    usable: Cells | None = None,
    learning: Array | bool = False,
) -> tuple[Clusters, Found]:
    """See a period's (ratio, score, information, size).

    The weather is learned from the `usable` counts: in calm periods, or in all while `learning`.
    Without them, as in a simulation, it finds the gain alone.
    """
    nearest, signs = settings.nearest, settings.signs
    assert nearest is not None
    cases, expected = _as_poisson(*excess)
    # Zones are judged given the category's total, unless that fell: the rest may be short.
    expected = materialise(expected * jnp.maximum(total(cases) / (total(expected) + 1e-9), 1))
    own = _member_ratios(cases, expected, signs)
    parts = [cases, expected, *jnp.log(1 - constants.CLUSTERS.share + own)]
    parts += [] if usable is None else [(1 - usable) * expected]
    sums = materialise(zones.sums(jnp.stack(parts), nearest))

    outer, inner, totals = _shapes(nearest)
    rings = slice(sums.shape[2], totals)
    covariance = _weather(state.weather, zones.sizes(nearest) / len(nearest))
    whole = _judge(sums[0], sums[1], total(expected), covariance)
    between = jnp.maximum(_rows(sums[:2], outer[rings]) - _rows(sums[:2], inner[rings]), 0)
    ring = _judge(between[0], between[1], total(expected), _rows(covariance, outer[rings]))
    parts = _rows(sums[2 : 2 + len(signs)] / whole.spread[None], outer[totals:])
    by_total = (
        odds.log_ratio(constants.CLUSTERS.size, signs[:, None, None, None] * each.score[None], 1.0)
        for each in (whole, ring)
    )
    large = _rows(whole.possible, outer[totals:])
    possible = jnp.concatenate([whole.possible, large & ring.possible, large], 1)[None]
    ratios = materialise(jnp.where(possible, jnp.concatenate([*by_total, parts], 2), 0))
    # Totals and parts have equal shares of the onset.
    prior = np.where(np.arange(len(outer)) < totals, max(len(outer) - totals, 1), totals)
    prior = possible * prior[None, None, :, None].astype(cases.dtype)
    each = prior * (onset / (prior.sum() + 1e-9))
    seen = odds.advance(state.odds, each, ratios, constants.CLUSTERS.stay, rivals=(1, 2))
    if usable is None:
        return Clusters(seen.carried, state.weather), Found(seen.gain.sum(), None, None)

    calm = jnp.where(learning, 1, 1 / (1 + seen.after / constants.MOST_ODDS))
    terms = _weather_terms(whole, calm * (sums[-1] == 0), signs[0])
    weather, cover = constants.MEMORY * state.weather + terms, _cover(seen, own, onset, nearest)
    # Only a cluster's first period is kept from the background, or a region that drifts would stay
    # a cluster for ever.
    began = seen.before[..., 0] < constants.CLUSTERS.stay * constants.MOST_ODDS / 2
    new = began * jax.nn.sigmoid(cover - jnp.log(constants.MOST_ODDS))
    return Clusters(seen.carried, weather), Found(seen.gain.sum(), cover, new)
