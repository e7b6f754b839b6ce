"""Counts whose reports are still coming: what to expect so far, and how often they are seen.

A partial count is judged against its background times the share that should be in. The nowcast of
its final value is never judged, since that leans on earlier counts and so lags in a surge.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from posstend_jax.delays.nowcast import Nowcast, nowcast
from posstend_jax.notices import PosstendWarning
from posstend_jax.tensor.counts import Counts

_LEAST_SHARE = 0.01
_COMPLETE = 0.95  # of the table's cases, from which a period is no longer provisional
_INTERVAL = (0.025, 0.975)


class Lateness(NamedTuple):
    """What a reporting triangle says of a table."""

    nowcast: Nowcast | None = None  # of the triangle's periods, which are the table's last
    provisional: int = 0  # periods at the end
    looks: float = 1.0  # see `looks`
    warnings: tuple[str, ...] = ()

    def added_to(self, data: Counts) -> Counts:
        """The counts with their shares. One that is unknown takes its period's mean."""
        if self.nowcast is None:
            return data
        share, sd = (
            _filled(*each) for each in ((self.nowcast.share, 1), (self.nowcast.share_sd, 0))
        )
        share, earlier = np.maximum(share, _LEAST_SHARE), data.counts.shape[-1] - share.shape[-1]
        pad = [(0, 0)] * (share.ndim - 1) + [(earlier, 0)]
        return data._replace(
            share=np.pad(share, pad, constant_values=1),
            exposure_variance=np.pad((sd / share) ** 2, pad),
        )


def _filled(array: np.ndarray, complete: float) -> np.ndarray:
    known, axes = ~np.isnan(array), tuple(range(array.ndim - 1))
    usual = (array.sum(axes, where=known) + 1e-9 * complete) / (known.sum(axes) + 1e-9)
    return np.where(known, array, usual)


def looks(shares: np.ndarray, periods: float) -> float:
    """How many times as many false alarms come from judging a period again at each of its shares.

    Its score is an Ornstein-Uhlenbeck process in the log share. The crossings of a level that is
    passed once in `periods` follow from Siegmund's correction for a process seen in steps.
    """
    level = -special.ndtri(1 / max(periods, 20))
    steps = np.diff(np.log(np.maximum.accumulate(np.clip(shares, 2 * _LEAST_SHARE, 1))))
    x = level * np.sqrt(steps[steps > 0]) / 2
    overshoot = (special.ndtr(x) - 0.5) / x / (x * special.ndtr(x) + np.exp(-(x**2) / 2) / 2.5066)
    return 1 + float((2 * x**2 * overshoot).sum())


def _usual_shares(reports: np.ndarray) -> np.ndarray:
    """By the chain ladder on the whole table, so that no one day's reports move the limit."""
    cells = reports.reshape(-1, reports.shape[-1])
    pairs = ~np.isnan(cells[:, 1:] + cells[:, :-1])
    before = np.nancumsum(cells[:, :-1], -1).sum(0, where=pairs)
    growth = 1 + np.abs(cells[:, 1:]).sum(0, where=pairs) / np.maximum(before, 1)
    return np.append(1 / np.cumprod(growth[::-1])[::-1], 1)


def check_reports(reports: Any, data: Counts) -> np.ndarray:
    """A triangle that adds up to the counts of their last periods."""
    reports, shape = np.asarray(reports, float), data.counts.shape
    if reports.shape[:-2] != shape[:-1] or not 0 < reports.shape[-2] <= shape[-1]:
        raise ValueError(
            f"reports has shape {reports.shape}, but must be that of counts, {shape}, with a last "
            "axis of delays; it may leave out the first periods"
        )
    apart = np.abs(np.nansum(reports, -1).clip(0) - data.counts[..., -reports.shape[-2] :])
    if wrong := int(((apart > 0.5) & ~np.isnan(reports).all(-1)).sum()):
        raise ValueError(
            f"in {wrong:,} cells the reports do not add up to the count; give the new reports at "
            "each delay, not running counts"
        )
    return reports


def lateness(reports: np.ndarray | None, season: Any, arl0: float) -> Lateness:
    """From a checked triangle. If its delays cannot be learned, a warning says so."""
    if reports is None:
        return Lateness()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PosstendWarning)
        try:
            found = nowcast(reports, 7 if season == 7 else None, _INTERVAL)
        except ValueError as error:
            warning = f"{error} The latest periods were judged as if they were complete."
            return Lateness(provisional=reports.shape[-1] - 1, warnings=(warning,))
    axes = tuple(range(found.share.ndim - 1))
    weights = np.nansum(found.mean, -1, keepdims=True) * ~np.isnan(found.share) + 1e-9
    pooled = (weights * _filled(found.share, 1)).sum(axes) / weights.sum(axes)
    short = np.flatnonzero(pooled < _COMPLETE)
    return Lateness(
        found,
        len(pooled) - int(short[0]) if len(short) else 0,
        looks(_usual_shares(reports), arl0 * found.share[..., 0].size),
        tuple(dict.fromkeys(str(w.message) for w in caught if w.category is PosstendWarning)),
    )
