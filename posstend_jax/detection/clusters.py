"""Which geographic clusters to report at an alarm."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from posstend_jax.detection.localisation import reportable
from posstend_jax.methods.assessment import Assessment

# A location is a member if it is in clusters with this share of the odds of the likeliest one.
_MEMBER = 0.5
# A cluster that holds a hot-spot does well merely because it is free to leave the others out. So
# they are named only if its p-value is this many times smaller than that member's, both over the
# whole table, or if together they would stand out among all pairs of series.
_OVER_ONE_MEMBER = 10
_ADJACENT = 4  # of a location's nearest


class Cluster(NamedTuple):
    """Locations that rose, or fell, together in one period. Categories are on one axis."""

    period: int
    category: int
    members: np.ndarray


def by_series(array: np.ndarray) -> np.ndarray:
    """A view as (location, category, time), whatever the number of category axes."""
    return array.reshape(len(array), -1, array.shape[-1])


def joint_score(score: np.ndarray, expected: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """One normal score from those along the first axis, for a rate ratio that they share."""
    weight = np.where(np.isnan(score) | (sd == 0), 0, expected / np.maximum(sd, 1e-20))
    return (weight * np.nan_to_num(score)).sum(0) / np.sqrt((weight**2).sum(0) + 1e-20)


def _sharing_a_zone(nearest: np.ndarray, locations: np.ndarray | np.intp) -> np.ndarray:
    chosen, reached = np.zeros((2, len(nearest) + 1), bool)
    chosen[locations] = True
    reached[nearest[chosen[nearest].any(1)]] = True
    return reached[:-1]


def _grown(members: np.ndarray, nearest: np.ndarray, score: np.ndarray, rate: float) -> np.ndarray:
    """Follow a cluster out of its zones, while a location on its edge stands out among them."""
    while len(edge := np.setdiff1d(nearest[members, : 1 + _ADJACENT], [*members, len(nearest)])):
        joining = edge[special.ndtr(-score[edge]) <= rate / len(edge)]
        if not len(joining):
            break
        members = np.union1d(members, joining)
    return members


def _pieces(members: np.ndarray, nearest: np.ndarray) -> list[np.ndarray]:
    """The groups of two or more that lie together. A zone can hold others that are far apart."""
    from scipy.sparse.csgraph import connected_components

    links = (nearest[members, : 1 + 2 * _ADJACENT, None] == members).any(1)
    piece = connected_components(links, directed=False)[1]
    return [members[piece == each] for each in np.flatnonzero(np.bincount(piece) > 1)]


def find_clusters(
    found: Assessment,
    counts: np.ndarray,
    alarm: np.ndarray,
    hotspot: np.ndarray,
    rate: float,
    min_cases: int,
) -> list[Cluster]:
    """The clusters of each alarm whose p-value, over all the period's zones, is below `rate`.

    A second one in a category must share no zone with the first, whose evidence would fill it.
    """
    if found.cover is None or found.nearest is None:
        return []
    arrays = found.cover, found.evidence, hotspot, counts, found.score, found.expected, found.sd
    clusters, least = [], -math.log10(rate)
    for period in np.flatnonzero(alarm).tolist():
        cover, evidence, named, count, *scored = (by_series(array)[..., period] for array in arrays)
        series = max(np.isfinite(scored[0]).sum(), 1)
        for category in np.flatnonzero(cover.max(0) > least).tolist():
            left = cover[:, category].copy()
            while left[peak := left.argmax()] > least:
                near = _sharing_a_zone(found.nearest, peak)
                members = np.flatnonzero(near & (left > left[peak] + math.log10(_MEMBER)))
                cells = members, category
                alone = evidence[cells][named[cells]].max(initial=-np.inf)
                # Evidence outlives its cluster, so this period's counts must confirm it.
                now = joint_score(*(array[cells] for array in scored))
                rest = np.delete(members, evidence[cells].argmax()), category
                others = special.ndtr(-np.sign(now) * joint_score(*(a[rest] for a in scored)))
                better = left[peak] > alone + math.log10(_OVER_ONE_MEMBER / series)
                if (
                    len(members) > 1
                    and (better or others <= rate / series**2)
                    and special.ndtr(-abs(now)) <= rate / 2
                    and max(np.nansum(count[cells]), scored[1][cells].sum()) >= min_cases
                ):
                    own = np.sign(now) * scored[0][:, category]
                    members = _grown(members, found.nearest, own, rate)
                    pieces = _pieces(members, found.nearest)
                    clusters += [Cluster(period, category, piece) for piece in pieces]
                left[_sharing_a_zone(found.nearest, members) | near] = left[peak] = -np.inf
    return clusters


def add_members(
    found: Assessment,
    counts: np.ndarray,
    clusters: list[Cluster],
    min_cases: int,
    hotspot: np.ndarray,
    effect: np.ndarray,
) -> None:
    """Add to `hotspot` and `effect` the members that moved the way that their cluster did."""
    for period, category, members in clusters:
        cells = members, category, period
        count, *scored = (
            by_series(a)[cells] for a in (counts, found.score, found.expected, found.sd)
        )
        allowed = reportable(found, counts, period, min_cases).reshape(len(counts), -1)[cells[:2]]
        new = allowed & (scored[0] * joint_score(*scored) > 0) & ~by_series(hotspot)[cells]
        cells = members[new], category, period
        by_series(hotspot)[cells] = True
        by_series(effect)[cells] = np.log(
            (np.nan_to_num(count[new], nan=1) + 0.5) / (scored[1][new] + 0.5)
        )
