"""Set each chart of the study to one ARL0, and check it on fresh data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from posstend_jax.charts.monitor import Generator, Monitor, Progress
from posstend_jax.simulation.run_lengths import RunLengths, find_limit, run_lengths
from posstend_jax.study.scenarios import BASELINE

ARL0 = 50
# A run of 50 periods, and the unused end of its last replicate, span 5 replicates of 11 periods.
_REPLICATES_AN_ALARM = 5
_STANDARD_ERRORS = 2.25
_ENLARGEMENT = 3


@dataclass
class JobProgress:
    """Reports the progress of jobs, run one after another, as parts of one total."""

    total: int
    progress: Progress | None
    begun: int = 0

    def next_options(self, replicates: int, seed: int) -> dict[str, Any]:
        """The engine's options for the next job."""
        before, report = self.begun, self.progress
        self.begun += replicates
        progress = None if report is None else lambda done, _: report(before + done, self.total)
        fixed = dict(baseline=BASELINE, distributed=False)
        return dict(fixed, replicates=replicates, seed=seed, progress=progress)


def in_control_replicates(replicates: int) -> int:
    """How many set a limit, and how many check it. 6,000 hold 1,200 alarms: an error of 2.9%."""
    return max(6 * replicates, 200)


def calibrate(
    null: Generator, monitor: Monitor, replicates: int, seeds: Sequence[int], jobs: JobProgress
) -> tuple[float, RunLengths]:
    """A limit, and its in-control runs on replicates that played no part in setting it.

    About 1 check in 40 lands more than 2.25 standard errors from the target, which with 6,000
    replicates is outside 45.6 to 54.8. The limit is then set and checked again on three times as
    many new replicates, and that result stands whatever it is. This costs about half of what it
    would to make every first attempt as sure. Each of the four jobs has its own seed.
    """

    def attempt(size: int, setting: int, checking: int) -> tuple[float, RunLengths]:
        limit = find_limit(null, monitor, ARL0, **jobs.next_options(size, setting))
        return limit, run_lengths(
            null, monitor, limit, in_control=True, **jobs.next_options(size, checking)
        )

    limit, runs = attempt(replicates, seeds[0], seeds[1])
    error = math.sqrt(2 * _REPLICATES_AN_ALARM / replicates)
    if abs(math.log(runs.mean / ARL0)) <= _STANDARD_ERRORS * error:
        return limit, runs
    jobs.total += 2 * _ENLARGEMENT * replicates
    return attempt(_ENLARGEMENT * replicates, seeds[2], seeds[3])
