"""How well the model fitted the baseline, and what a user should know before trusting a result."""

import numpy as np

from posstend_jax.detection.result import BaselineFit
from posstend_jax.tensor.counts import Counts

_SHORT_BASELINE = 10
LOOKS_AHEAD = (
    "The paper's method fits the whole series at once, so what it says of a period depends on "
    "later periods and can change when they are added."
)


def baseline_fit(counts: np.ndarray, expected: np.ndarray, score: np.ndarray) -> BaselineFit:
    """From the baseline's part of each array."""
    held = ~np.isnan(counts) & (expected > 0)
    counts, expected, score = counts[held], expected[held], score[held]
    dispersion = np.mean((counts - expected) ** 2 / np.maximum(expected, 0.01))
    return BaselineFit(
        len(counts), float(dispersion), float(score.std()), float(np.mean(score > 3.09))
    )


def cautions(data: Counts, baseline: int, fit: BaselineFit, method: str) -> list[str]:
    """A sentence or two for each weakness of the data or the fit."""
    counts = data.counts[..., :baseline]
    found = []
    if baseline < _SHORT_BASELINE:
        found.append(
            f"The baseline has only {baseline} periods. So few support a level for each series and "
            "a rough measure of noise, but no season and little on rare swings, so false alarms "
            "may come more often than asked for. Use a longer baseline if you have one."
        )
    if not np.nansum(counts):
        found.append(
            "The baseline holds no case at all, so the control limit is only a rough guide."
        )
    if (data.counts % 1 > 0).any():
        found.append("Some counts are not whole numbers. Rates must be given as counts instead.")
    positive, missing = counts[counts > 0], np.isnan(counts).sum()
    least = positive.min(initial=np.inf)
    if (
        not data.suppressed_below
        and missing
        and 3 <= least <= 20
        and (positive == least).sum() >= 20
    ):
        found.append(
            f"The baseline has missing counts and none from 1 to {least - 1:g}. If those were "
            f"suppressed, set suppressed_below to {least:g}: read as missing, they distort small "
            "series."
        )
    if method == "adaptive" and fit.tail_share > 0.005 + 4 * np.sqrt(0.001 / fit.cells):
        found.append(
            f"{fit.tail_share:.1%} of the baseline's scores are above 3.09, where 0.1% are "
            "expected. It holds outbreaks or batch reports, and more of the kind will raise alarms."
        )
    return found
