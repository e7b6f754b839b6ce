"""Detection on partial counts, replayed date by date: false alarms, and the time to name a rise.

The counts are simulated. Each period's delays are those of a period of a real table.
`python -m bench.late.partial_counts [SET...] [--tables N] [--outbreaks N] [--seed N]` runs a part.
With `--early`, false alarms are counted from the first date after the baseline. With `--regions N`
or `--one-location` they alone are counted: with N regions watched too, or the locations added up.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

import posstend_jax as ps
from bench.late.nowcasts import SETS, load
from bench.timing import print_table

SHAPE, BASELINE, DATES = (12, 2), 84, 100
SETTLED = 22  # periods beyond the longest delay, after which a period's share no longer changes
SMOOTHING = 200  # cases with the usual delays, added to each real period's
# By the cycle of reports: an outbreak's growth a period, and for how many periods it is followed.
GROWTH = {1: (1.3, 14), 7: (1.08, 36)}


def triangle(rng: Generator, name: str, factor: np.ndarray) -> np.ndarray:
    """New reports about counts whose first series is raised by a factor in each period."""
    real, periods = load(name), len(factor)
    seen = np.maximum(real.reports[:, 0 if real.cycle == 1 else slice(None)], 0)
    seen = seen.reshape(-1, *seen.shape[-2:]).sum(0)[: -seen.shape[-1]]
    seen = seen[: len(seen) // real.cycle * real.cycle]
    seen += SMOOTHING * seen.sum(0) / seen.sum()
    chances = (seen / seen.sum(1, keepdims=True))[
        (rng.integers(len(seen)) + np.arange(periods)) % len(seen)
    ]
    mean = 20 * rng.lognormal(0, 0.7, (*SHAPE, 1)) * rng.gamma(100, 0.01, (*SHAPE, periods))
    mean[0, 0] *= factor
    return rng.poisson(mean[..., None] * chances).astype(float)


def options(name: str) -> dict:
    return {"baseline": BASELINE, "season": 7 if load(name).cycle == 7 else None}


def replay(
    reports: np.ndarray, name: str, first: int, regions: np.ndarray | None = None
) -> Iterator[tuple[ps.Watch, ps.Detection]]:
    """A watch and its result at each date after the first."""
    watch, (period, delay) = None, np.indices(reports.shape[-2:])
    for date in range(first, reports.shape[-2]):
        known = np.where(period + delay <= date, reports, np.nan)[..., : date + 1, :]
        if watch is None:
            watch = ps.Watch(np.nansum(known, -1), reports=known, regions=regions, **options(name))
        else:
            yield watch, watch.revise(np.nansum(known, -1), reports=known)


def false_alarms(rng: Generator, name: str, given: argparse.Namespace) -> list[str]:
    """Dates for each new event of the local chart, and of the totals' chart if there is one."""
    tables, charts = given.tables, (False,) if given.one_location else (False, True)
    first = BASELINE + (0 if given.early else SETS[name][1] + SETTLED)
    regions = np.arange(SHAPE[0]) % given.regions if given.regions else None
    new = np.zeros((tables, len(charts)))
    for own in new:
        reports = triangle(rng, name, np.ones(first + DATES + 1))
        reports = reports.sum(0, keepdims=True) if given.one_location else reports
        for watch, _ in replay(reports, name, first, regions):
            events = [event for event in watch.events if event.status == "new"]
            own += [any((e.first_alarm is None) == wide for e in events) for wide in charts]
    mean = np.maximum(new.mean(0), 1 / tables)
    errors = DATES / mean**2 * new.std(0, ddof=1) / tables**0.5
    return [f"{each:.0f} ± {error:.0f}" for each, error in zip(DATES / mean, errors, strict=True)]


def delays(rng: Generator, name: str, outbreaks: int) -> list[str]:
    """Periods until a growing outbreak is named, less those by report date and with no delay."""
    (growth, length), start, seen = GROWTH[load(name).cycle], BASELINE + 45, []
    for _ in range(outbreaks):
        reports = triangle(rng, name, growth ** np.arange(1 - start, length + 1).clip(0))
        by_report = sum(np.roll(reports[..., d], d, -1) for d in range(reports.shape[-1]))
        longest = reports.shape[-1]
        # The first report dates lack their earlier periods' reports.
        by_report[..., :longest] = np.nan
        partial = (
            found.hotspot[0, 0, start:].any() for _, found in replay(reports, name, start - 1)
        )
        named = [
            ps.detect(y, **options(name)).hotspot[0, 0, start:]
            for y in (by_report, reports.sum(-1))
        ]
        seen.append(
            [
                next((k for k, each in enumerate(run, 1) if each), length + 1)
                for run in (partial, *named)
            ]
        )
    own, *others = np.transpose(seen)
    return [
        f"{each.mean():.1f} ± {each.std(ddof=1) / outbreaks**0.5:.1f}"
        for each in (own, *(own - other for other in others))
    ]


def main() -> None:
    """Print a row for each set, with standard errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    for flag, default in (("--tables", 24), ("--outbreaks", 24), ("--seed", 7)):
        parser.add_argument(flag, type=int, default=default)
    parser.add_argument("--early", action="store_true")
    layout = parser.add_mutually_exclusive_group()
    layout.add_argument("--regions", type=int)
    layout.add_argument("--one-location", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", ps.PosstendWarning)
    rows = []
    for name in given.sets:
        rng = np.random.default_rng(given.seed)
        rows.append([name, *false_alarms(rng, name, given)])
        if not (given.regions or given.one_location):
            rows[-1] += delays(rng, name, given.outbreaks)
    columns = "dates a local alarm", "of the totals", "periods to name"
    header = ["delays of", *columns, "over by report date", "over no delay"]
    print_table(header[: len(rows[0])], rows)


if __name__ == "__main__":
    main()
