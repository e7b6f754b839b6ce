"""The `season` argument, and the search for a season's length."""

import math
from numbers import Real
from types import ModuleType
from typing import Any, Literal

import numpy as np

_CALENDAR = (7, 12, 365.25 / 7, 365.25)

Season = float | Literal["auto"] | None


def season_frequency(season: Season) -> float | None:
    """Cycles a period; 0 for no season, and None if it is to be found in the baseline."""
    if season is None or (isinstance(season, str) and season == "auto"):
        return 0.0 if season is None else None
    if not isinstance(season, Real) or not 2 <= float(season) < math.inf:
        raise ValueError(f"season must be 'auto', None or at least 2 periods, not {season!r}")
    return 1 / float(season)


def longest_outbreak(frequency: Any, xp: ModuleType) -> Any:
    """The periods after which a rise is a new level: the season's cycle, or else a year of weeks.

    A cycle shorter than a year of months, such as a week of days, does not count.
    """
    yearly = (frequency > 0) & (frequency < 1 / 11.5)
    return xp.where(yearly, xp.round(1 / xp.maximum(frequency, 1e-9)), 52)


def find_season(counts: Any, exposure: Any, xp: ModuleType) -> Any:
    """The frequency whose power stands highest above its neighbours', or 0 if none stands out.

    Arrays are (time, series), and 0 where a count is missing. `xp` is `numpy` or `jax.numpy`. A
    length is tried if the counts hold two cycles of it, and 16 periods.
    """
    periods = len(counts)
    lengths = sorted({*range(3, 61), *_CALENDAR})
    lengths = np.array([length for length in lengths if max(2 * length, 16) <= periods])
    if not len(lengths):
        return 0.0
    mean = exposure * (counts.sum(0) / (exposure.sum(0) + 1e-20))[None]
    residual = xp.sqrt(counts + 0.25) - xp.sqrt(mean + 0.25)
    residual -= (exposure > 0) * residual.mean(0)[None]
    residual /= xp.sqrt((residual**2).sum(0) + 1e-20)[None]

    near = np.concatenate([1 / lengths + step / periods for step in (0, -1, 1)])
    angles = 2 * np.pi * np.outer(near, np.arange(periods))
    waves = np.concatenate([np.cos(angles), np.sin(angles)]).astype(counts.dtype)
    power = ((waves @ residual) ** 2).mean(1).reshape(2, 3, -1).sum(0)
    peak, beside = power[0], power[1:].max(0)
    # A few cycles cannot tell 52 periods from 54, so the calendar's lengths win a near tie.
    best = xp.argmax((peak - beside) * np.where(np.isin(lengths, _CALENDAR), 1.1, 1.0))
    error = 6 / counts.shape[1] ** 0.5
    return xp.where(peak[best] > (1.2 + error) * beside[best], xp.asarray(1 / lengths)[best], 0.0)
