"""A reporting triangle from a watch's own runs, for tables that have no report dates."""

import numpy as np

from posstend_jax.tables.table import Table

_LONGEST_DELAY = {"day": 28, "week": 8, "period": 8, "month": 3, "quarter": 2, "year": 2}
_PERIODS = 132  # that are kept, which is all that a nowcast reads
_FEWEST_RUNS = 6  # a period after another
_NOTICEABLE = 0.02  # the share of cases that come or go after their period's first run


def with_version(versions: np.ndarray | None, table: Table, new_periods: int) -> np.ndarray:
    """Add what a table holds beyond the earlier ones, at each period's present delay.

    Its labels are the earlier ones and then any new ones. A delay that no run saw stays NaN.
    """
    counts, delays = table.counts[..., -_PERIODS:], _LONGEST_DELAY[table.unit] + 1
    *series, periods = counts.shape
    reports = np.full((*series, periods, delays), np.nan)
    if versions is not None and (kept := periods - new_periods) > 0:
        reports[: len(versions), : versions.shape[1], :kept] = versions[:, :, -kept:]
    latest = np.s_[:, :, np.arange(periods), np.arange(periods)[::-1].clip(max=delays - 1)]
    reports[latest] = np.nan_to_num(reports[latest]) + counts - np.nansum(reports, -1)
    reports[np.isnan(counts)] = np.nan
    return reports


def show_delays(versions: np.ndarray) -> bool:
    """Whether enough runs have seen enough counts revised for a nowcast."""
    pairs = ~np.isnan(versions[..., 0] + versions[..., 1])
    if pairs.any((0, 1)).sum() < _FEWEST_RUNS:
        return False
    first, later = versions[pairs][:, 0].sum(), np.nansum(versions[pairs][:, 1:])
    return bool(abs(later) > _NOTICEABLE * (first + later))
