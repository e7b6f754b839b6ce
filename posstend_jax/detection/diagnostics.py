"""How well the model fitted the baseline, and what a user should know before trusting a result."""

import math

import numpy as np
from scipy import special

from posstend_jax.detection.result import BaselineFit
from posstend_jax.tensor.counts import Counts, Labels
from posstend_jax.wording import listed

_SHORT_BASELINE = 10
_SHORTFALL = 4.5  # standard errors: chance gives that once in 300,000 periods
_EXTREME = 3.09  # a score
_UNLIKELY = 0.002
TAIL = 4  # of the latest periods, that are looked at for a fall
NO_SEASON = (
    "The baseline is shorter than a season's cycle, so an ordinary seasonal rise can be reported "
    "as a widespread event. Use a longer baseline if you have one."
)
LOOKS_AHEAD = (
    "The paper's method fits the whole series at once, so what it says of a period depends on "
    "later periods and can change when they are added."
)


def _slabs(array: np.ndarray) -> list[np.ndarray]:
    """Some locations at a time, so that working on them needs little memory."""
    return np.array_split(array, 64)


def baseline_fit(baseline: Counts, expected: np.ndarray, score: np.ndarray) -> BaselineFit:
    """Over the baseline's cells that were learned from."""
    periods, sums = baseline.counts.shape[-1], np.zeros(5)
    arrays = baseline.counts, expected[..., :periods], score[..., :periods]
    for *cells, excluded in zip(*map(_slabs, (*arrays, baseline.excluded)), strict=True):
        gap = (cells[0] == 0) & (cells[2] < -_EXTREME)
        held = ~np.isnan(cells[0]) & (cells[1] > 0) & ~excluded & ~gap
        counts, expected, score = (array[held].astype(float) for array in cells)
        pearson = (counts - expected) ** 2 / np.maximum(expected, 0.01)
        sums += [len(score), pearson.sum(), score.sum(), score @ score, (score > _EXTREME).sum()]
    dispersion, mean, square, tail_share = (sums[1:] / sums[0]).tolist()
    return BaselineFit(int(sums[0]), dispersion, max(square - mean**2, 0) ** 0.5, tail_share)


def cautions(data: Counts, baseline: int) -> list[str]:
    """A sentence or two for each weakness of the data."""
    counts = data.counts[..., :baseline]
    found, least = [], counts.min(where=counts > 0, initial=np.inf)
    if baseline < _SHORT_BASELINE:
        found.append(
            f"The baseline has only {baseline} periods. So few support a level for each series and "
            "a rough measure of noise, but no season and little on rare swings, so false alarms "
            "may come more often than asked for. Use a longer baseline if you have one."
        )
    if least == np.inf:
        found.append(
            "The baseline holds no case at all, so the control limit is only a rough guide."
        )
    if any((slab > np.floor(slab)).any() for slab in _slabs(data.counts)):
        found.append("Some counts are not whole numbers. Rates must be given as counts instead.")
    if (
        not data.suppressed_below
        and 3 <= least <= 20
        and np.isnan(counts).any()
        and (counts == least).sum() >= 20
    ):
        found.append(
            f"The baseline has missing counts and none from 1 to {least - 1:g}. If those were "
            f"suppressed, set suppressed_below to {least:g}: read as missing, they distort small "
            "series."
        )
    return found


def _why(scores: np.ndarray) -> str:
    """What is most amiss in the baseline's scores."""
    rises = np.clip(scores[:: len(scores) // 1000 + 1], -_EXTREME, _EXTREME)
    mean = np.nanmean(rises)
    if mean > 0.25:
        return "counts ran above their expected values on the whole"
    if np.nansum(rises[..., 1:] * rises[..., :-1]) > 0.15 * np.nansum(rises**2):
        return "counts stayed high for periods on end, for longer than the model allows"
    return "counts jumped further than the model allows"


def alarm_rate(
    baseline: Counts,
    alarms: list[np.ndarray],
    scores: np.ndarray,
    fit: BaselineFit,
    arl0: float,
    burn_in: int,
) -> list[str]:
    """A warning if the charts would have alarmed too often in the baseline, the local one first.

    The local chart's `burn_in` says nothing of later periods, so it is not counted.
    """
    learned = np.asarray(~baseline.excluded.any(tuple(range(baseline.counts.ndim - 1))))
    exclude = "Leave out the outbreaks that you know of with `exclude`"
    found = []
    for chart, own, first in (
        ("local chart", alarms[:1], burn_in),
        ("chart of totals", alarms[1:], 0),
    ):
        times, periods = np.flatnonzero((learned & np.any(own, 0))[first:]), learned[first:].sum()
        # One outbreak alarms many times, so it is the runs of alarms that must be too many.
        runs = (np.diff(times, prepend=-9) > 2).sum()
        if runs and special.pdtrc(runs - 1, periods / arl0) < _UNLIKELY:
            why = (
                _why(scores[..., first:])
                if chart == "local chart"
                else "whole categories rose and fell"
            )
            found.append(
                f"In the baseline, the {chart} would have alarmed in {len(times):,} of {periods:,} "
                f"periods, where 1 in {arl0:,g} was asked for: {why}. Unless those were outbreaks, "
                f"false alarms will come more often than asked. {exclude}, or give their causes "
                "as `covariates`."
            )
    if not found and fit.tail_share > 0.005 + 4 * np.sqrt(0.001 / fit.cells):
        found.append(
            f"{fit.tail_share:.1%} of the baseline's scores are above 3.09, where 0.1% are "
            "expected. It holds outbreaks or batch reports, and more of the kind will raise "
            f"alarms. {exclude}."
        )
    return found


def _falling_tail(latest: np.ndarray) -> tuple[int, np.ndarray]:
    """For how many of their latest scores some totals are too low for chance, and which ones."""
    sums = np.nancumsum(latest[:, ::-1], -1) / np.sqrt(np.arange(1, latest.shape[1] + 1))
    low = sums.min(1, initial=0) < special.ndtri(_UNLIKELY / len(latest))
    return (int(sums[low].argmin(1).max()) + 1 if low.any() else 0), low


def incomplete_periods(
    shortfall: np.ndarray, latest: np.ndarray, end: int, labels: Labels | None, dated: bool = False
) -> tuple[int, list[str]]:
    """How many periods before `end` look incomplete, and a warning for those and any earlier ones.

    Either most locations of a category fell at once, or the `latest` scores of its total are low.
    With `dated` reports, the usual delays have been allowed for.
    """
    short = shortfall.reshape(math.prod(shortfall.shape[:-1]), -1) > _SHORTFALL
    periods, which = end - shortfall.shape[-1] + np.flatnonzero(short.any(0)), short.any(1)
    what, (tail, low) = "Most locations fell at once", _falling_tail(latest)
    if tail and end - 1 not in periods:
        what = "Counts fell sharply" if len(periods) else "The latest counts fell sharply,"
        periods, which = np.union1d(periods, range(end - tail, end)), which | low[: len(short)]
    if not len(periods):
        return 0, []

    def time(period: int) -> str:
        return labels[-1][period] if labels else f"period {period}"

    runs = np.split(periods, np.flatnonzero(np.diff(periods) > 1) + 1)
    when = listed(" to ".join(map(time, np.unique(run[[0, -1]]))) for run in runs)
    if labels and len(labels) == 3 and which.any() and not which.all():
        when += f" ({listed(labels[1][category] for category in np.flatnonzero(which).tolist())})"
    advice = "If reports are missing, supply them or make those counts missing."
    if last := len(runs[-1]) * int(periods[-1] == end - 1):
        complete = time(runs[-1][0] - 1)
        ending = f"--end {complete}" if labels else f"the counts up to {complete}"
        late = "later than usual," if dated else "late, give their dates, or"
        advice = f"If reports are {late} run it again when they are in, or with {ending}."
    looks = "That period looks" if len(periods) == 1 else "Those periods look"
    return last, [
        f"{what} in {when}. {looks} incomplete, so an outbreak there could be missed. {advice}"
    ]
