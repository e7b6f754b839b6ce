"""The `season` argument, which both methods take."""

import math
from numbers import Real
from typing import Literal

Season = float | Literal["auto"] | None


def season_frequency(season: Season) -> float | None:
    """Cycles a period; 0 for no season, and None if it is to be found in the baseline."""
    if season is None or (isinstance(season, str) and season == "auto"):
        return 0.0 if season is None else None
    if not isinstance(season, Real) or not 2 <= float(season) < math.inf:
        raise ValueError(f"season must be 'auto', None or at least 2 periods, not {season!r}")
    return 1 / float(season)
