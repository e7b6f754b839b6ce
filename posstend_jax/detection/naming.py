"""The one rule for what an alarm names. Arrays are one period's, as (location, category)."""

from typing import NamedTuple

import numpy as np

from posstend_jax.charts.cusum import signs_of
from posstend_jax.detection.clusters import find_clusters, joint_score
from posstend_jax.detection.options import USUAL_RATE, Options
from posstend_jax.methods.assessment import Assessment

LEADING = 5  # locations that stand for a scattered rise, at most
_LEAST_SHARE = 0.05  # of the first one's odds, for each of the others


class Part(NamedTuple):
    """Locations that moved together in a period. A "local" part holds a hot-spot."""

    kind: str
    category: int
    sign: int
    locations: np.ndarray  # the leading one first


def _discoveries(p_value: np.ndarray, among: np.ndarray, rate: float) -> np.ndarray:
    """Benjamini and Hochberg's rule. Importing SciPy's would slow the command's start."""
    ordered = np.sort(p_value[among])
    passing = ordered[ordered * len(ordered) <= rate * np.arange(1, len(ordered) + 1)]
    return among & (p_value <= passing.max(initial=-1))


def _reportable(found: Assessment, counts: np.ndarray, min_cases: int) -> np.ndarray:
    """Cells whose count lies on the side of `expected` that their score claims, and is big enough.

    A fall needs that many cases expected. A suppressed count is known to be at least 1.
    """
    score, expected, count = found.score, found.expected, np.nan_to_num(counts, nan=1)
    rise = (score > 0) & (count > expected) & (count >= min_cases)
    return rise | ((score < 0) & (count < expected) & (expected >= min_cases))


def _cells(options: Options, found: Assessment, allowed: np.ndarray, share: float) -> np.ndarray:
    size, cutoff = np.abs(found.effect) * allowed, options.cutoff
    if options.threshold == "fdr":
        # The alarm chose this period for its high scores. Benjamini and Bogomolov (2014) allow
        # for such a choice by scaling the rate with the share of periods chosen.
        lasting = _discoveries(found.lasting, ~np.isnan(found.score), cutoff * share)
        # Evidence outlives its hot-spot, so this period's count must confirm each candidate.
        # An outbreak leaves about two such periods behind it, hence half the rate.
        return _discoveries(found.p_directed, lasting, cutoff / 2) & allowed
    if options.threshold in ("hard", "soft"):
        return size > cutoff
    ranked = np.where(size > 0, size if options.threshold == "largest" else found.evidence, -np.inf)
    return (size > 0) & (ranked >= np.sort(ranked, axis=None)[-min(int(cutoff), ranked.size)])


def _scattered(found: Assessment, signs: tuple[int, ...]) -> Part:
    """The best explanation of an alarm that names no cell."""
    score, odds = np.nan_to_num(found.score), 1 / np.maximum(found.lasting, 1e-300)
    moved = np.isin(np.sign(score), signs)
    odds = odds * moved if moved.any() else odds
    thinly = 0 if found.scattered is None else 10 ** min(float(found.scattered), 300)
    alone = 2 * odds.max() > odds.sum() + thinly
    category = int((odds.max(0) if alone else np.log1p(odds).sum(0)).argmax())
    odds, score = odds[:, category], score[:, category]
    leader = odds.argmax()
    sign = signs[0] if len(signs) == 1 else 1 if score[leader] >= 0 else -1
    others = (odds > _LEAST_SHARE * odds[leader]) & (sign * score > 0) & ~alone
    first = np.argsort(-odds, kind="stable")
    return Part("scattered", category, sign, first[others[first] | (first == leader)][:LEADING])


def name(
    options: Options,
    found: Assessment,
    counts: np.ndarray,
    nearest: np.ndarray | None,
    share: float,
) -> tuple[np.ndarray, list[Part]]:
    """An alarm's hot-spots, and the parts that hold them: clusters first, then strongest first.

    `share` is that of the periods so far that alarmed.
    """
    allowed, by_rate = _reportable(found, counts, options.min_cases), options.threshold == "fdr"
    hotspot, parts = _cells(options, found, allowed, share), []
    cells = np.argwhere(hotspot)[np.argsort(-found.evidence[hotspot], kind="stable")]
    rate = min(options.cutoff, USUAL_RATE) if by_rate else USUAL_RATE
    for category, members in find_clusters(
        found, counts, nearest, hotspot, rate, options.min_cases
    ):
        score, *rest = (a[members, category] for a in (found.score, found.expected, found.sd))
        sign = 1 if joint_score(score, *rest) > 0 else -1
        moved = sign * score > 0
        hotspot[members, category] |= by_rate & allowed[members, category] & moved
        if (hotspot[members, category] & moved).any():
            parts.append(Part("local", category, sign, members[np.argsort(-sign * score)]))
    parts += [
        Part("local", int(c), int(np.sign(found.score[i, c])), np.array([i])) for i, c in cells
    ]
    return hotspot, parts or [_scattered(found, signs_of(options.direction))]


def name_totals(
    options: Options, found: Assessment, counts: np.ndarray, share: float
) -> list[Part]:
    """The totals that an alarm of their chart names: by the same rule, or else the likeliest."""
    allowed = _reportable(found, counts, options.min_cases)
    allowed &= np.isin(np.sign(found.score), signs_of(options.direction))
    evidence = np.where(allowed, found.evidence, -np.inf)
    named = _cells(options, found, allowed, share) | (allowed & (evidence == evidence.max()))
    signs = np.sign(found.score)
    return [Part("local", int(c), int(signs[i, c]), np.array([i])) for i, c in np.argwhere(named)]
