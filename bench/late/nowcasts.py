"""Nowcasts of real reporting triangles against the chain ladder, in surges, and their speed.

`python -m bench.late.nowcasts [scores] [surges] [outbreak] [speed]` runs some parts alone.
"""

import sys
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import posstend_jax as ps
from bench.late.chain_ladder import ROWS, chain_ladder, known_at
from bench.timing import print_table, timed, warm_seconds

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
# The days in a period, the longest delay, and the periods before scoring starts.
SETS = {"late_respiratory": (7, 5, 30), "late_hospital": (1, 40, 70), "late_dengue": (7, 10, 52)}
DOUBLED = 13  # One series in so many is doubled on each date, in turn.


class Replay(NamedTuple):
    """A whole triangle, and the report dates on which it is nowcast."""

    reports: np.ndarray  # (location, category, period, delay)
    cycle: int
    dates: np.ndarray
    live: np.ndarray  # (date, series): its category has had time to start.
    usual: np.ndarray  # The same, and the category sent something on each of the last 5 dates.

    @property
    def series(self) -> np.ndarray:
        return self.reports.reshape(-1, *self.reports.shape[2:])

    def as_of(self, date: int) -> np.ndarray:
        began = self.reports.any((0, 3)).argmax(-1)[:, None, None]
        period, delay = np.ogrid[: date + 1, : self.reports.shape[3]]
        known = (period >= began) & (period + delay <= date)
        return np.where(known, self.reports[:, :, : date + 1], np.nan)

    def final(self, back: int = 0) -> np.ndarray:
        """The final counts of the scored periods, or of earlier ones, as (date, series, row)."""
        return self.series.sum(2)[:, self.dates[:, None] - np.arange(ROWS) - back].swapaxes(0, 1)

    def quantiles(self, known: np.ndarray) -> np.ndarray:
        found = ps.nowcast(known, self.cycle, LEVELS).quantiles[..., : -ROWS - 1 : -1]
        return np.moveaxis(found.reshape(len(LEVELS), -1, ROWS), 0, -1)


@cache
def load(name: str) -> Replay:
    """Reports that came after the longest delay are left out."""
    days, longest, start = SETS[name]
    rows = pd.read_csv(DATA / f"{name}.csv.gz", parse_dates=["date", "report_date"])
    index = [pd.factorize(rows[column], sort=True)[0] for column in ("location", "category")]
    for span in (rows.date - rows.date.min(), rows.report_date - rows.date):
        index.append(span.dt.days.to_numpy() // days)
    reports = np.zeros([each.max() + 1 for each in index[:3]] + [longest + 1])
    kept = (index[3] >= 0) & (index[3] <= longest)
    np.add.at(reports, tuple(each[kept] for each in index), rows["count"].to_numpy()[kept])

    locations, _, periods, _ = reports.shape
    dates, sent = np.arange(start, periods - longest), np.zeros(reports.shape[1:3], bool)
    for delay in range(longest + 1):
        sent[:, delay:] |= reports[:, :, : periods - delay, delay].any(0)
    live = dates[:, None] >= reports.any((0, 3)).argmax(1) + start
    usual = live & sent[:, dates[:, None] - np.arange(5)].all(2).T
    masks = (np.tile(each, locations) for each in (live, usual))
    return Replay(reports, 7 if days == 1 else 1, dates, *masks)


@cache
def nowcasts(name: str) -> np.ndarray:
    """Quantiles as (date, series, row, level)."""
    replay = load(name)
    return np.array([replay.quantiles(replay.as_of(date)) for date in replay.dates])


def interval_score(quantiles: np.ndarray, final: np.ndarray) -> np.ndarray:
    """The weighted interval score, which is twice the mean pinball loss."""
    miss = quantiles - final[..., None]
    return 2 * (((miss > 0) - LEVELS) * miss).mean(-1)


def covers(quantiles: np.ndarray, final: np.ndarray) -> np.ndarray:
    return (quantiles[..., 0] <= final) & (final <= quantiles[..., -1])


def scores() -> None:
    rows = []
    for name in SETS:
        replay = load(name)
        final, usual = replay.final(), replay.usual
        so_far = np.array([known_at(replay.series, date, ROWS)[0].sum(2) for date in replay.dates])
        methods = {
            "no correction": so_far[..., None] + 0 * LEVELS,
            "chain ladder": chain_ladder(replay.series, replay.dates, LEVELS),
            "`nowcast`": nowcasts(name),
        }
        peer = interval_score(methods["chain ladder"], final)[usual].mean()
        for method, found in methods.items():
            score = interval_score(found, final) / peer
            ratios = (f"{score[scored].mean():,.3f}" for scored in (usual, replay.live))
            rows.append((name, method, *ratios, f"{covers(found, final)[usual].mean():.1%}"))
    print_table(("table", "method", "score", "with outages", "95% coverage"), rows)


def _coverage_when_doubled(replay: Replay, periods: int) -> float:
    """Over the doubled periods, when every report about some series' latest ones counts twice."""
    covered = []
    for date, usual, final in zip(replay.dates, replay.usual, replay.final(), strict=True):
        chosen = (np.arange(len(usual)) + date) % min(DOUBLED, len(usual)) == 0
        known = replay.as_of(date)
        known[chosen.reshape(known.shape[:2]), -periods:] *= 2
        covered.append(covers(replay.quantiles(known), 2 * final)[chosen & usual, :periods])
    return np.concatenate(covered).mean()


def surges() -> None:
    """A real doubling is a final count of 20 or more, and twice the mean of the 4 weeks before."""
    rows = []
    for name in SETS:
        replay = load(name)
        final = replay.final()
        before = np.mean([replay.final(weeks * replay.cycle) for weeks in range(1, 5)], 0)
        doubled = replay.usual[..., None] & (final >= np.maximum(2 * before, 20))
        covered = covers(nowcasts(name), final)
        real = (covered[..., :n][doubled[..., :n]] for n in (ROWS, 1))
        added = (f"{_coverage_when_doubled(replay, periods):.0%}" for periods in (1, 2))
        rows.append((name, *(f"{each.mean():.0%} of {each.size:,}" for each in real), *added))
    header = "real doublings", "in the latest period", "latest period doubled", "latest two doubled"
    print_table(("table", *header), rows)


def outbreak() -> None:
    """The 2011 O104 outbreak, in which a rare illness rose a hundredfold and its delays changed."""
    covered, days = [], pd.date_range("2011-05-24", "2011-06-12").strftime("%Y-%m-%d")
    options = {"time": "date", "report_time": "report_date", "location": "none", "max_delay": 15}
    final = ps.read_table(DATA / "late_hus.csv", **options).counts[0, 0]
    for day in days:
        reports = ps.read_table(DATA / "late_hus.csv", as_of=day, **options).reports
        found = ps.nowcast(reports, 7, LEVELS).quantiles[:, 0, 0, -7:]
        covered.append(covers(found.T, final[: reports.shape[2]][-7:]))
    row = "late_hus", len(days), f"{np.mean(covered):.0%}"
    print_table(("table", "report dates", "95% coverage of the latest 7 days"), [row])


def speed() -> None:
    replay, rng, rows, first = load("late_hospital"), np.random.default_rng(0), [], None
    known = replay.as_of(replay.dates[-1])
    for copies in (1, 10):
        # Each further copy of the states has its positive counts drawn again.
        drawn = [rng.poisson(np.fmax(known, 0)) + np.minimum(known, 0) for _ in range(copies - 1)]
        reports = np.concatenate([known, *drawn])
        cold = timed(lambda reports=reports: ps.nowcast(reports, 7))[0]
        warm = warm_seconds(lambda reports=reports: ps.nowcast(reports, 7), 9)
        first = first or warm
        rows.append((reports[..., 0, 0].size, f"{cold:.1f}", f"{warm:.3f}", f"{warm / first:.1f}"))
    print_table(("series", "first call, s", "later calls, s", "ratio"), rows)


def main() -> None:
    if not DATA.is_dir():
        print("Skipped: the real tables are not in ../shared/data.")
        return
    parts = {part.__name__: part for part in (speed, scores, surges, outbreak)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"No part is named {unknown.pop()}; choose from {', '.join(parts)}.")
    warnings.simplefilter("ignore", ps.PosstendWarning)  # Of the short history on the first dates.
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
