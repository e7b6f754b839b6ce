"""An outbreak in a zone: a location and its nearest others, or any part of them.

A whole zone is judged by its total. A part of one is judged as Neill (2011) does, by a product
over the members, which weighs every subset at once and so follows a river, a road or a ring.
Arrays here have the zone's centre before the category, so that gathering moves whole rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from posstend_jax.methods.adaptive import constants, odds
from posstend_jax.methods.adaptive.background.levels import Cells, total
from posstend_jax.methods.adaptive.options import Settings
from posstend_jax.tensor.fusion import materialise


class Clusters(NamedTuple):
    """Each zone's odds, and running sums on how neighbours move together."""

    odds: Float[Array, "cluster category"]  # for each kind, side, zone and centre
    weather: Float[Array, "2 zone 1 category"]


class Found(NamedTuple):
    """What one period shows."""

    gain: Float[Array, ""]
    cover: Cells  # the log odds, summed over the clusters that hold each location
    new: Cells  # near 1 in a cluster that is beyond doubt, and began in this period


def zone_sizes(settings: Settings) -> list[int]:
    """How many locations the zones of each centre have."""
    assert settings.nearest is not None
    return [size for size in constants.CLUSTERS.zones if size <= settings.nearest.shape[1]]


def begin(shape: tuple[int, ...], settings: Settings) -> Clusters:
    """No outbreak, and no weather."""
    kinds = len(constants.CLUSTERS.sizes) + len(constants.CLUSTERS.ratios)
    zones, dtype = len(zone_sizes(settings)), settings.lambdas.dtype
    return Clusters(
        jnp.zeros((kinds * len(settings.signs) * zones * shape[1], shape[0]), dtype),
        jnp.zeros((2, zones, 1, shape[0]), dtype),
    )


def _inside(settings: Settings, dtype: DTypeLike) -> Float[np.ndarray, "zone rank"]:
    sizes = np.array(zone_sizes(settings))
    return (np.arange(sizes[-1])[None] < sizes[:, None]).astype(dtype)


def _zone_sums(
    cells: Float[Array, "part category location"], settings: Settings
) -> Float[Array, "part zone centre category"]:
    rows = jnp.pad(cells.reshape(-1, cells.shape[-1]), ((0, 0), (0, 1)))
    members = materialise(rows).at[:, settings.nearest].get(mode="promise_in_bounds")
    sums = jnp.einsum("plm,zm->pzl", members, _inside(settings, cells.dtype), precision="highest")
    return sums.reshape(*cells.shape[:2], *sums.shape[1:]).transpose(0, 2, 3, 1)


def _to_members(zones: Float[Array, "part zone centre category"], settings: Settings) -> Array:
    """For each location, the sum over the zones that hold it."""
    parts, _, locations, categories = zones.shape
    ranks = jnp.einsum("pzlc,zm->lmpc", zones, _inside(settings, zones.dtype), precision="highest")
    sums = (
        jnp.zeros((locations + 1, parts, categories), zones.dtype).at[settings.nearest].add(ranks)
    )
    return sums[:-1].transpose(1, 2, 0)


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
    weight, estimate = sums + sums.mean(-1, keepdims=True)
    chance = constants.CLEAR * 5 * share[:, None, None].astype(sums.dtype) * weight
    return jnp.maximum(estimate - chance / jnp.maximum(estimate, 1e-9), 0) / (weight + 1e-3)


def advance(
    state: Clusters,
    excess: tuple[Cells, Cells, Cells, Cells],
    onset: float,
    settings: Settings,
    usable: Cells | None = None,
    learning: Array | bool = False,
) -> tuple[Clusters, Found]:
    """See a period's (ratio, score, information, size).

    The weather is learned from the `usable` counts, if given: in calm periods, or in all while
    `learning`.
    """
    cases, expected = _as_poisson(*excess)
    # Zones are judged given the category's total, unless that fell: the rest may be short.
    expected = materialise(expected * jnp.maximum(total(cases) / (total(expected) + 1e-9), 1))
    share, sides = constants.CLUSTERS.share, len(settings.signs)
    rises = jnp.asarray(constants.CLUSTERS.ratios, cases.dtype)[:, None, None, None] - 1
    rises = jnp.minimum(rises, constants.BOUND * jax.lax.rsqrt(expected + 1e-9)[None, None])
    log_ratio = settings.signs[None, :, None, None] * jnp.log1p(rises)
    own = cases[None, None] * log_ratio - expected[None, None] * jnp.expm1(log_ratio)
    own = materialise(share * jnp.exp(jnp.clip(own, -odds.LARGEST_EXPONENT, odds.LARGEST_EXPONENT)))
    parts = [cases, expected, *jnp.log(1 - share + own).reshape(-1, *cases.shape)]
    if usable is not None:
        parts.append((1 - usable) * expected)
    sums = materialise(_zone_sums(jnp.stack(parts), settings))

    inside = sums[1] / (total(expected).T[None] + 1e-9)
    exposure = sums[1] * jnp.maximum(1 - inside, 0.5)
    covariance = _weather(state.weather, np.array(zone_sizes(settings)) / cases.shape[1])
    spread = materialise(1 + covariance * exposure)
    score = materialise(
        _root_deviance(sums[0], sums[1]) * jax.lax.rsqrt(jnp.maximum(1 - inside, 0.5) * spread)
    )
    sizes = jnp.asarray(constants.CLUSTERS.sizes, cases.dtype)
    whole = odds.log_ratios(
        sizes, settings.signs[:, None, None, None] * score[None], jnp.ones_like(score)[None]
    )
    partial = (
        sums[2 : 2 + len(own) * sides].reshape(len(own), sides, *score.shape) / spread[None, None]
    )

    # A zone with most of the expected cases is the background, not a cluster.
    possible = (sums[1] > 0) & (inside <= 0.5)
    each = onset * possible / (possible.mean((0, 1), dtype=cases.dtype).sum() + 1e-9)
    # A category's clusters exclude each other, so they are the sizes of one outbreak.
    ratios = jnp.where(possible[None, None], jnp.concatenate([whole, partial]), 0)
    each, flat = (
        jnp.broadcast_to(a, ratios.shape).reshape(state.odds.shape) for a in (each, ratios)
    )
    seen = odds.advance(state.odds, each, flat, constants.CLUSTERS.stay)

    shares = seen.shares.reshape(ratios.shape)
    shares = [
        shares[: len(sizes)].sum((0, 1))[None],
        shares[len(sizes) :].reshape(-1, *score.shape),
    ]
    held = _to_members(jnp.concatenate(shares), settings)
    member = (own / (1 - share + own)).reshape(-1, *cases.shape)
    cover = jnp.log(held[0] + (held[1:] * member).sum(0) + 1e-35) + seen.log_after[:, None]

    weather = state.weather
    if usable is not None:
        # Only falls count, as for the drift, and they carry half of the variance.
        centred = score + jax.lax.rsqrt(36 * sums[1] + 1)  # The root deviance is a little low.
        fall = jnp.clip(settings.signs[0] * centred, -constants.BOUND, 0)
        weight = possible * (sums[-1] == 0) * exposure / spread**2
        weight *= jnp.where(learning, 1, 1 / (1 + seen.after / constants.MOST_ODDS))[None, None]
        terms = jnp.stack([weight * exposure, weight * (2 * fall**2 * spread - 1)])
        weather = constants.MEMORY * weather + terms.mean(2, keepdims=True)
    # Only a cluster's first period is kept from the background, or a region that drifts would stay
    # a cluster for ever.
    began = seen.before < constants.CLUSTERS.stay * constants.MOST_ODDS / 2
    new = began[:, None] * jax.nn.sigmoid(cover - jnp.log(constants.MOST_ODDS))
    return Clusters(seen.carried, weather), Found(seen.gain.sum(), cover, new)
