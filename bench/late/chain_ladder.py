"""The peer: the chain ladder with the defaults of R's baselinenowcast, one series at a time.

Arrays of new reports are (series, period, delay). Rows count back from the report date.
"""

import numpy as np
from scipy.special import gammaln
from scipy.stats import nbinom

ROWS = 4  # The latest periods, which are scored.
SIZES = np.geomspace(0.1, 1000, 25)


def known_at(reports: np.ndarray, date: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The latest rows as they were known on a date, and the mask of the cells seen."""
    age = np.arange(rows)
    seen = (np.arange(reports.shape[2]) <= age[:, None]) & (age <= date)[:, None]
    return reports[:, np.maximum(date - age, 0)] * seen, seen


def _forecast(reports: np.ndarray, date: int, history: int) -> np.ndarray:
    """The expected reports in each cell that is not yet due."""
    new, seen = known_at(reports, date, max(history, ROWS))
    # Corrections come off earlier reports.
    running = np.minimum.accumulate(np.maximum(new.cumsum(2), 0)[..., ::-1], 2)[..., ::-1]
    used = seen[:, 1:] & (np.arange(len(seen)) < history)[:, None]
    before = (running[..., :-1] * used).sum(1, keepdims=True)
    ratio = (np.diff(running, axis=2) * used).sum(1, keepdims=True) / np.maximum(before, 1)
    grown = np.concatenate([np.ones_like(ratio[..., :1]), np.cumprod(1 + ratio, 2)], 2)
    share, total = grown / grown[..., -1:], running[:, :ROWS, -1].copy()
    cells = np.zeros_like(new[:, :ROWS])
    for delay in range(1, new.shape[2]):
        lifted = total + 1 - share[..., delay - 1]  # Rows that are still 0 grow too.
        cells[:, :delay, delay] = (lifted * ratio[..., delay - 1])[:, :delay]
        total += cells[..., delay]
    return cells


def _ahead(cells: np.ndarray) -> np.ndarray:
    """What comes for each row within 0, 1, 2, ... periods."""
    row, delays = np.arange(ROWS)[:, None], cells.shape[2]
    running = cells.cumsum(2)[:, row, np.minimum(row + np.arange(delays), delays - 1)]
    return running - running[..., :1]


def chain_ladder(reports: np.ndarray, dates: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles as (date, series, row, level), from a negative binomial fitted to past errors."""
    longest = reports.shape[2] - 1
    history = max(3 * longest // 2, longest + 1)
    tested = 3 * longest - history
    first = max(dates[0] - tested, 8)
    past = range(first, dates[-1] + 1)
    due = {date: _ahead(_forecast(reports, date, history)) for date in past}
    got = {date: _ahead(reports[:, date - np.arange(ROWS)]) for date in past}
    found = []
    for date in dates:
        earlier = range(max(date - tested, first), date)
        came, mean = (
            np.maximum([each[m][..., min(date - m, longest)] for m in earlier], least)
            for each, least in ((got, 0), (due, 1e-3))
        )
        fits = [
            gammaln(came + k) - gammaln(k) - k * np.log1p(mean / k) - came * np.log1p(k / mean)
            for k in SIZES
        ]
        size = SIZES[np.sum(fits, 1).argmax(0)][..., None]
        rest = np.maximum(due[date][..., -1:], 1e-3)
        so_far = known_at(reports, date, ROWS)[0].sum(2, keepdims=True)
        found.append(so_far + nbinom.ppf(levels, size, size / (size + rest)))
    return np.array(found)
