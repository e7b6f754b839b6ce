"""Which cells to report at an alarm."""

import math
from typing import Literal

import numpy as np

from posstend_jax.methods.assessment import Assessment

Threshold = Literal["fdr", "hard", "soft", "order", "largest"]

USUAL_RATE = 0.05  # of false discoveries


def check_cutoff(threshold: Threshold, cutoff: float | None) -> float:
    """The cut-off, with its default filled in."""
    rules = {
        "fdr": (USUAL_RATE, lambda x: 0 < x < 1, "a false discovery rate between 0 and 1"),
        "hard": (0.0, lambda x: 0 <= x < math.inf, "a log rate ratio of at least 0"),
        "soft": (0.0, lambda x: 0 <= x < math.inf, "a log rate ratio of at least 0"),
        "order": (10, lambda x: x >= 1 and x % 1 == 0, "a whole number of cells, at least 1"),
    }
    rules["largest"] = rules["order"]
    if threshold not in rules:
        raise ValueError(f"threshold must be one of {', '.join(rules)}, not {threshold!r}")
    default, is_valid, meaning = rules[threshold]
    if cutoff is not None and not is_valid(cutoff):
        raise ValueError(f"with threshold={threshold!r}, cutoff must be {meaning}; got {cutoff}")
    return default if cutoff is None else float(cutoff)


def _discoveries(p_value: np.ndarray, among: np.ndarray, rate: float) -> np.ndarray:
    """Benjamini and Hochberg's rule. Importing SciPy's would slow the command's start."""
    ordered = np.sort(p_value[among])
    passing = ordered[ordered * len(ordered) <= rate * np.arange(1, len(ordered) + 1)]
    return among & (p_value <= passing.max(initial=-1))


def reportable(found: Assessment, counts: np.ndarray, period: int, min_cases: int) -> np.ndarray:
    """Cells whose count lies on the side of `expected` that their score claims, and is big enough.

    A fall needs that many cases expected. A suppressed count is known to be at least 1.
    """
    score, expected = found.score[..., period], found.expected[..., period]
    count = np.nan_to_num(counts[..., period], nan=1)
    rise = (score > 0) & (count > expected) & (count >= min_cases)
    return rise | ((score < 0) & (count < expected) & (expected >= min_cases))


def localise(
    found: Assessment,
    counts: np.ndarray,
    alarm: np.ndarray,
    baseline: int,
    threshold: Threshold,
    cutoff: float,
    min_cases: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The reported cells, and the thresholded effect: 0 in every cell that is not reported."""
    hotspot = np.zeros(found.score.shape, dtype=bool)
    for alarms, period in enumerate(np.flatnonzero(alarm).tolist(), start=1):
        judged = ~np.isnan(found.score[..., period])
        allowed = reportable(found, counts, period, min_cases)
        size = np.abs(found.effect[..., period]) * allowed
        if threshold == "fdr":
            # The alarm chose this period for its high scores. Benjamini and Bogomolov (2014) allow
            # for such a choice by scaling the rate with the share of periods chosen.
            chosen = alarms / (period - baseline + 1)
            lasting = _discoveries(found.lasting(period), judged, cutoff * chosen)
            # Evidence outlives its hot-spot, so this period's count must confirm each candidate.
            # An outbreak leaves about two such periods behind it, hence half the rate.
            confirmed = _discoveries(found.p_directed[..., period], lasting, cutoff / 2)
            hotspot[..., period] = confirmed & allowed
        elif threshold in ("order", "largest"):
            merit = size if threshold == "largest" else found.evidence[..., period]
            ranked = np.where(size > 0, merit, -np.inf)
            least = np.sort(ranked, axis=None)[-min(int(cutoff), ranked.size)]
            hotspot[..., period] = (size > 0) & (ranked >= least)
        else:
            hotspot[..., period] = size > cutoff
    effect = np.zeros(hotspot.shape)
    shrink = cutoff if threshold == "soft" else 0.0
    effect[hotspot] = found.effect[hotspot] - shrink * np.sign(found.effect[hotspot])
    return hotspot, effect
