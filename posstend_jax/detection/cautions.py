"""Signs that an event is a fault of the data."""

import numpy as np

from posstend_jax.detection.outbreak import RAISED, Cells, History, Outbreak
from posstend_jax.detection.result import Caution

EARLIER = 13  # periods that a backlog can make up for
_SLACK = 1.5  # A backlog can be this many times what was expected in the silence.
_CLEAR = 2.5  # a score


def _owed(cells: Cells) -> np.ndarray:
    return np.where(
        np.isnan(cells.score), cells.expected, np.nan_to_num(cells.expected - cells.counts)
    )


def _is_backlog(outbreak: Outbreak, rows: np.ndarray, during: Cells) -> bool:
    """Whether its excess is about what was missing just before it, and during it."""
    owed, scores = float(during.expected[np.isnan(during.score)].sum()), []
    for time in range(outbreak.start - 1, outbreak.start - EARLIER - 1, -1):
        cells = outbreak.cells(time, rows) if time in outbreak.history else None
        if cells is None or (score := float(cells.joint())) > -RAISED:
            break
        owed, scores = owed + _owed(cells).sum(), [*scores, score]
    silent = np.isnan([*scores, *during.joint()]).any()
    short = silent or sum(scores) < -_CLEAR * len(scores) ** 0.5
    noise = _CLEAR * np.nanmax(during.counts.sum(0, where=~np.isnan(during.counts))) ** 0.5
    return bool(short and np.nansum(during.counts - during.expected) < _SLACK * owed + noise)


def _is_corrected(outbreak: Outbreak, rows: np.ndarray, peak: int, excess: float) -> bool:
    """Whether the period after its peak takes back most of it."""
    if peak + 1 not in outbreak.history:
        return False
    after = outbreak.cells(peak + 1, rows)
    short = after.joint() < -_CLEAR and 2 * np.nansum(after.expected - after.counts) > excess
    return bool(short or outbreak.history[peak + 1].corrected[rows, outbreak.column].any())


def _is_in_all(cells: History, location: int, peak: int, others: np.ndarray) -> bool:
    """Whether most of the location's `others`, of those that could show it, rose at once too."""
    score, expected = (a[location, others] for a in (cells[peak].score, cells[peak].expected))
    high = score > _CLEAR
    return bool(high.sum() >= max(2, (high | (expected >= 1) & ~np.isnan(score)).sum() / 2))


def caution(
    outbreak: Outbreak, rows: np.ndarray, during: Cells, cells: History, groups: np.ndarray
) -> Caution | None:
    """For a rise whose `rows`, the leading one first, had these counts. `groups` are diseases."""
    excess = np.nan_to_num(during.counts - during.expected)
    if outbreak.sign < 0 or excess.sum() <= 0:
        return None
    if one_row := 2 * excess[0].sum() > excess.sum():
        rows, during, excess = rows[:1], Cells._make(a[:1] for a in during), excess[:1]
    peak, most = outbreak.start + int(excess.sum(0).argmax()), excess.sum(0).max()
    if 2 * most > excess.sum():
        place, others = outbreak.division.locations(rows), groups != groups[outbreak.categories[0]]
        if one_row and len(place) == 1 and _is_in_all(cells, place[0], peak, others):
            return "all categories"
        if _is_corrected(outbreak, rows, peak, most):
            return "corrected"
    if outbreak.resumed and excess.shape[1] <= EARLIER:
        return "backlog"
    return "backlog" if _is_backlog(outbreak, rows, during) else None
