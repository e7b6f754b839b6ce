"""The chart's statistic: the likelihood ratio of all the explanations together.

Every explanation's gain has mean 0 in control, whatever the counts' size, so the limit barely
depends on the table. One that is under way has paid for its onset, and alarms again at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from posstend_jax.methods.adaptive import constants, odds
from posstend_jax.methods.adaptive.background.levels import Categories, Cells, Rows
from posstend_jax.methods.adaptive.explanations import clusters, scattered, series
from posstend_jax.methods.adaptive.options import Settings


class Excess(NamedTuple):
    """One period's counts against their forecasts."""

    ratio: Cells
    score: Cells
    information: Cells
    size: Cells  # the mean over the standard deviation
    freedom: Categories


class Mixture(NamedTuple):
    """The state of each family. Without a map there are no clusters."""

    series: series.Series
    scattered: scattered.Scattered
    clusters: clusters.Clusters | None


class Verdict(NamedTuple):
    """What the explanations make of one period."""

    statistic: Float[Array, " *time"]
    evidence: Rows
    age: Int[Array, "*time category location"]
    scattered: Float[
        Array, " *time"
    ]  # the odds of a scattered outbreak, on the scale of `evidence`
    cover: Rows | None  # -log10 of a p-value, over all zones, for each location's clusters
    clustered: Rows | None  # near 1 where a new cluster is beyond doubt


def begin(shape: tuple[int, ...], settings: Settings) -> Mixture:
    """No outbreak."""
    zones = None if settings.nearest is None else clusters.begin(shape, settings)
    return Mixture(series.begin(shape, settings), scattered.begin(shape, settings), zones)


def forget(state: Mixture, now: Array | bool) -> Mixture:
    """Drop every outbreak if `now`, and keep what was learned."""
    fresh = jax.tree.map(lambda part: jnp.where(now, 0, part), state)
    if state.clusters is None:
        return fresh
    return fresh._replace(clusters=fresh.clusters._replace(weather=state.clusters.weather))


def advance(
    state: Mixture,
    excess: Excess,
    settings: Settings,
    usable: Cells | None = None,
    learning: Array | bool = False,
) -> tuple[Mixture, Verdict]:
    """See a period. `usable` and `learning` are for the clusters' weather."""
    families = 2 + (0 if state.clusters is None else constants.CLUSTERS.weight)
    onset = constants.CHART_ONSET / families
    single, found = series.advance(state.series, excess.score, excess.information, onset, settings)
    wide, thin = scattered.advance(state.scattered, *excess[1:], onset, settings)
    gain, zones, cover, clustered = found.gain + thin.gain.sum(), None, None, None
    if state.clusters is not None:
        onset *= constants.CLUSTERS.weight
        zones, near = clusters.advance(
            state.clusters, excess[:4], onset, settings, usable, learning
        )
        gain, clustered = gain + near.gain, near.new
        if near.cover is not None:
            cover = odds.as_evidence(near.cover, onset) + constants.CLUSTERS.rarity
    # Several outbreaks can end at once and take the sum below -1, so a loss is not logged.
    statistic = constants.SCALE * (jnp.log1p(jnp.maximum(gain, 0)) + jnp.minimum(gain, 0))
    thinly = odds.as_evidence(thin.log_after.max(), found.onset)
    verdict = Verdict(statistic, found.evidence, found.age, thinly, cover, clustered)
    return Mixture(single, wide, zones), verdict
