"""Counts whose reports are still coming: what to expect so far, and how often they are seen.

A partial count is judged against its background times the share that should be in. The nowcast of
its final value is never judged, since that leans on earlier counts and so lags in a surge.
"""

import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from posstend_jax.delays.nowcast import Nowcast, nowcast
from posstend_jax.detection.divisions import Division
from posstend_jax.detection.inputs import Inputs
from posstend_jax.detection.options import Options
from posstend_jax.methods.adaptive.config import Constants
from posstend_jax.methods.assessment import by_series
from posstend_jax.notices import PosstendWarning
from posstend_jax.tensor.counts import Counts

_LEAST_SHARE = 0.01
_COMPLETE = 0.95  # of the table's cases, from which a period is no longer provisional
_INTERVAL = (0.025, 0.975)
_NOISE_PERIODS = 60  # at the baseline's end, from which the dispersion is estimated
_OUTDATED = 1.3  # Limits are set anew when the looks have changed by this factor.


class Lateness(NamedTuple):
    """What a reporting triangle says of a table."""

    nowcast: Nowcast | None = None  # of the triangle's periods, which are the table's last
    provisional: int = 0  # periods at the end
    warnings: tuple[str, ...] = ()
    share: np.ndarray = np.ones(0)  # of every cell
    variance: np.ndarray = np.zeros(0)  # of its logarithm
    total_variance: np.ndarray = np.zeros(0)  # the same for the total of the cell's category
    lasting: np.ndarray = np.zeros(0)  # the part of that which is new and lasts; see `_lasting`
    passing: float = 1.0  # and the part which is gone in the next period
    allowances: Mapping[str, float] = MappingProxyType({})

    def looks(self, kind: str) -> float:
        """How many times as long a division's run length must be; see `looks`."""
        return self.allowances.get(kind, 1.0)

    def outdates(self, looks: float) -> bool:
        """Whether limits that allow the cells so many looks must be set anew."""
        if self.nowcast is None:
            return False
        now = self.looks("local")
        return (looks == 1) != (now == 1) or not 1 / _OUTDATED < now / looks < _OUTDATED

    def of_cells(self, data: Counts, start: int) -> Counts:
        """The periods from `start`, with their shares in the population."""
        if self.nowcast is None:
            return data
        times = np.s_[..., start : start + data.counts.shape[-1]]
        variance, shared, lasting = self.variance[times], None, None
        if len(variance) == 1:  # One location is its own total.
            variance, _, lasting = self._in_totals(times)
        else:  # The median, since a series in an outage has an error of its own.
            shared = np.minimum(variance, np.median(self.total_variance[times], 0))
        other = 0 if data.exposure_variance is None else data.exposure_variance
        return data._replace(
            population=data.population * self.share[times],
            share=self.share[times],
            exposure_variance=other + variance,
            shared_variance=shared,
            lasting_variance=lasting,
        )

    def of_totals(self, cells: Counts, start: int) -> Counts:
        """From `of_cells`, those that are added up. The errors of covariates cancel in a total."""
        if self.nowcast is None:
            return cells
        own, whole, lasting = self._in_totals(np.s_[..., start : start + cells.counts.shape[-1]])
        return cells._replace(
            exposure_variance=own, shared_variance=whole, lasting_variance=lasting
        )

    def _in_totals(self, times: tuple) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variance that is new in a period, for a cell and its total, and that which lasts."""
        total, lasting = self.total_variance[times], self.lasting[times]
        new = self.passing + lasting
        return new * self.variance[times], new * total, lasting * total


def _lasting(variance: np.ndarray, autocorrelation: float) -> np.ndarray:
    """The part of each period's variance that is new in it, and goes on into later ones.

    A spell of quick reporting must not count as fresh evidence in each period. So a part of the
    error is autoregressive, as the background's transient is, which then holds it.
    """
    carried = Constants.memory**2 * np.insert(variance[..., :-1], 0, 0, -1)
    return autocorrelation * np.maximum(1 - carried / (variance + 1e-12), 0)


def _filled(array: np.ndarray, complete: float) -> np.ndarray:
    known, axes = ~np.isnan(array), tuple(range(array.ndim - 1))
    usual = (array.sum(axes, where=known) + 1e-9 * complete) / (known.sum(axes) + 1e-9)
    return np.where(known, array, usual)


def looks(
    shares: np.ndarray, periods: float, dispersion: float = 1.0, error: ArrayLike = 0
) -> float:
    """How many times as many false alarms come from judging a period again at each of its shares.

    Its score is an Ornstein-Uhlenbeck process in the log of its information. The rate's own noise
    is the same at every look, so that is 1 / (1 / s + d - 1 + e) at a share s, for a final count
    with the dispersion index d. The `error` e is that count times the variance of log s. The
    crossings of a level that is passed once in `periods` follow from Siegmund's correction for a
    process seen in steps.
    """
    level = -special.ndtri(1 / max(periods, 20))
    shares = np.clip(shares, 2 * _LEAST_SHARE, 1)
    steps = -np.diff(np.log(np.minimum.accumulate(1 / shares + dispersion - 1 + np.asarray(error))))
    x = level * np.sqrt(steps[steps > 0]) / 2
    overshoot = (special.ndtr(x) - 0.5) / x / (x * special.ndtr(x) + np.exp(-(x**2) / 2) / 2.5066)
    return 1 + float((2 * x**2 * overshoot).sum())


def _dispersion(counts: np.ndarray, cycle: int) -> float:
    """A typical index of (row, column, time), from second differences of the square roots.

    What the rows of a column share is taken out, as it is by the detector.
    """
    size = np.nansum(counts, -1, keepdims=True)
    weight = np.sqrt(size / (size.sum(0) + 1e-9)) * (len(counts) > 1)
    root = 2 * np.sqrt(counts + 0.375)
    bend = root[..., 2 * cycle :] - 2 * root[..., cycle:-cycle] + root[..., : -2 * cycle]
    squares = (bend - weight * np.nansum(weight * bend, 0)) ** 2 / (6 - 6 * weight**2)
    squares = squares[~np.isnan(squares) & (size > 0)]
    return max(float(np.median(squares)) / 0.455, 1) if squares.size else 1.0


def _allowance(
    division: Division, counts: Counts, usual: np.ndarray, variance: np.ndarray, options: Options
) -> float:
    """A chart gives a rise in one series and a rise scattered over a column equal chances.

    `variance` is that of a total's log share at each delay. Rows that share it take it out.
    """
    cells = by_series(counts.counts)
    totals = cells if division.kind == "local" else division.total(cells)
    dispersion = _dispersion(totals, _cycle(options))
    sizes = totals[~np.isnan(totals)]
    error = np.median(sizes) * variance if len(totals) == 1 and sizes.size else 0
    tests = totals[..., 0].size, totals.shape[1]
    return float(np.mean([looks(usual, options.arl0 * each, dispersion, error) for each in tests]))


def _cycle(options: Options) -> int:
    return 7 if options.season == 7 else 1


def lateness(inputs: Inputs, options: Options, divisions: Sequence[Division]) -> Lateness:
    """If the delays cannot be learned, a warning says so."""
    if (reports := inputs.reports) is None:
        return Lateness()
    if options.method == "paper":
        raise ValueError(
            "the paper's method takes counts as complete; late reports need the adaptive one"
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PosstendWarning)
        try:
            found = nowcast(reports, _cycle(options), _INTERVAL)
        except ValueError as error:
            warning = f"{error} The latest periods were judged as if they were complete."
            return Lateness(provisional=reports.shape[-1] - 1, warnings=(warning,))
    axes = tuple(range(found.share.ndim - 1))
    size = np.nansum(found.mean, -1, keepdims=True) + 1e-9
    weights = size * ~np.isnan(found.share) + 1e-9
    pooled = (weights * _filled(found.share, 1)).sum(axes) / weights.sum(axes)
    short = np.flatnonzero(pooled < _COMPLETE)
    share = np.maximum(_filled(found.share, 1), _LEAST_SHARE)
    pad = [(0, 0)] * len(axes) + [(inputs.data.counts.shape[-1] - len(pooled), 0)]
    total = np.pad((_filled(found.total_share_sd, 0) / share) ** 2, pad)
    by_delay = np.median(total[..., ::-1][..., : len(usual := found.usual_share)], axes)
    by_delay = np.pad(by_delay, (0, len(usual) - len(by_delay)))
    recent = inputs.data.first(inputs.baseline).during(slice(-_NOISE_PERIODS, None))
    return Lateness(
        found,
        len(pooled) - int(short[0]) if len(short) else 0,
        tuple(dict.fromkeys(str(w.message) for w in caught if w.category is PosstendWarning)),
        np.pad(share, pad, constant_values=1),
        np.pad((_filled(found.share_sd, 0) / share) ** 2, pad),
        total,
        _lasting(total, found.share_autocorrelation),
        1 - found.share_autocorrelation,
        {each.kind: _allowance(each, recent, usual, by_delay, options) for each in divisions},
    )
