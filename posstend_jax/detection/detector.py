"""The detector: from a method's statistic to alarms, hot-spots and events, a period at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from posstend_jax.charts import cusum
from posstend_jax.detection import naming
from posstend_jax.detection.options import Options
from posstend_jax.detection.outbreak import Period
from posstend_jax.detection.tracker import Tracker
from posstend_jax.methods.assessment import Assessment, Calibration, by_series
from posstend_jax.tensor.counts import Counts

Arrays = dict[str, np.ndarray]  # of a `Detection`, for some periods and with one category axis


@dataclass(eq=False)
class ControlChart:
    """A division's CUSUM, which restarts after each alarm."""

    calibration: Calibration
    drift: float
    value: float = 0.0
    periods: int = 0
    alarms: int = 0

    def advance(self, statistic: float) -> float:
        """The value after the next period's statistic."""
        value = cusum.advance(self.value, statistic - self.calibration.centre - self.drift)
        alarm = value > self.calibration.limit
        self.value, self.periods, self.alarms = (
            value * (not alarm),
            self.periods + 1,
            self.alarms + alarm,
        )
        return value


def _period(found: Assessment, data: Counts, time: int) -> Period:
    corrected = (
        np.broadcast_to(False, data.counts.shape) if data.corrected is None else data.corrected
    )
    arrays = by_series(data.counts), found.score, found.expected, found.sd, found.gap
    own = found.own and found.own.at(time)
    share = None if data.share is None else by_series(data.share)[..., time]
    return Period._make((*(a[..., time] for a in (*arrays, by_series(corrected))), own, share))


def shift_ratio(found: Assessment, data: Counts, categories: int) -> np.ndarray:
    """Each category's count over its forecast, from a division with one row."""
    counts, expected = (a[0, :categories] for a in (by_series(data.counts), found.expected))
    return counts / np.where(expected > 0, expected, np.nan)


def cell_arrays(found: Assessment) -> Arrays:
    """Those that the chart does not change."""
    names = "expected", "sd", "score", "p_value", "evidence", "since", "shortfall"
    return {name: getattr(found, name) for name in names}


@dataclass(eq=False)
class Detector:
    """All that is carried between monitored periods, apart from the methods' own states.

    It has a chart for each of the tracker's divisions, the local one first.
    """

    options: Options
    charts: list[ControlChart]
    tracker: Tracker
    period: int
    nearest: Any = None  # see `geography.nearest`

    def _name(self, index: int, found: Assessment, counts: np.ndarray) -> tuple[Any, Any]:
        share = self.charts[index].alarms / self.charts[index].periods
        if not index:
            return naming.name(self.options, found, counts, self.nearest, share)
        options = replace(self.options, threshold="fdr", cutoff=None)
        return None, naming.name_totals(options, found, counts, share)

    def update(self, blocks: Sequence[tuple[Assessment, Counts]]) -> Arrays:
        """Take the next periods of each division."""
        found, options = blocks[0][0], self.options
        finite = np.isfinite(np.sum([each.statistic for each, _ in blocks], axis=0))
        if not finite.all():
            raise ValueError(
                f"the statistic of period {self.period + np.argmin(finite)} could not be computed; "
                "check that its counts and populations are on the same scale as the rest"
            )
        values, limits = (
            np.zeros((len(blocks), len(finite))),
            [c.calibration.limit for c in self.charts],
        )
        hotspot, flagged = (np.zeros(found.score.shape[first:], bool) for first in (0, 1))
        for t in range(len(finite)):
            periods, parts = [_period(*block, t) for block in blocks], [[] for _ in blocks]
            for index, (chart, (own, _)) in enumerate(zip(self.charts, blocks, strict=True)):
                values[index, t] = chart.advance(own.statistic[t])
                if values[index, t] > limits[index]:
                    cells, parts[index] = self._name(index, own.at(t), periods[index].counts)
                    hotspot[..., t] |= not index and cells
            flagged[list(self.tracker.update(self.period + t, periods, parts)), t] = True
        self.period += len(finite)

        alarms, effect = values > np.array(limits)[:, None], np.zeros_like(hotspot, float)
        shrink = options.cutoff * (options.threshold == "soft")
        effect[hotspot] = found.effect[hotspot] - shrink * np.sign(found.effect[hotspot])
        return cell_arrays(found) | {
            "alarm": alarms[0],
            "widespread_alarm": alarms[1:].any(0),
            "statistic": found.statistic - self.charts[0].calibration.centre,
            "cusum": values[0],
            "hotspot": hotspot,
            "effect": effect,
            "shift_ratio": shift_ratio(*blocks[-(len(hotspot) > 1)], len(flagged)),
            "shift_flagged": flagged if len(hotspot) > 1 else hotspot[0],
        }
