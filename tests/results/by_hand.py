"""A small result made without running `detect`, for the tests of what presents results."""

from dataclasses import replace

import numpy as np
from scipy.stats import norm

from posstend_jax.detection.result import BaselineFit, Detection, Event
from posstend_jax.results import TableDetection
from posstend_jax.tables import Table


def local_events(spikes, expected, periods):
    """An event for each (location, category, time, count), the largest first."""
    ranked = enumerate(sorted(spikes, key=lambda spike: -spike[-1]), 1)
    return tuple(
        Event(rank, "local", j, (i,), t, t, t, t == periods - 1, n, expected, n / expected, n / 10)
        for rank, (i, j, t, n) in ranked
    )


def with_events(result, *changes):
    """The result with other events, each given by how it differs from the strongest."""
    first = result.detection.events[0]
    events = tuple(replace(first, event=rank, **own) for rank, own in enumerate(changes, 1))
    return replace(result, detection=replace(result.detection, events=events))


def make_result(
    locations=("Utah", "Ohio"),
    categories=("Flu", "Mumps"),
    periods=8,
    spikes=((0, 1, 6, 90), (1, 0, 7, 40)),
    rises=(),
):
    """Counts of 10 from the year 2001 on, a baseline of 5, and an alarm at each spike."""
    shape = (len(locations), len(categories), periods)
    counts, hotspot = np.full(shape, 10.0), np.zeros(shape, bool)
    for *cell, count in spikes:
        counts[tuple(cell)], hotspot[tuple(cell)] = count, True
    counts[-1, -1, 5] = np.nan
    flagged = np.zeros(shape[1:], bool)
    for rise in rises:
        flagged[rise] = True
    score, alarm = (counts - 10) / 4, hotspot.any(axis=(0, 1))
    detection = Detection(
        alarm=alarm,
        statistic=5.0 * alarm,
        cusum=4.5 * alarm,
        limit=2.25,
        expected=np.full(shape, 10.0),
        sd=np.full(shape, 4.0),
        score=score,
        p_value=norm.sf(score),
        evidence=np.nan_to_num(score),
        since=np.broadcast_to(np.maximum(np.arange(periods) - 1, 0), shape),
        hotspot=hotspot,
        effect=np.where(hotspot, np.log(counts / 10), 0),
        shift_ratio=1.0 + flagged,
        shift_flagged=flagged,
        baseline_fit=BaselineFit(20, 1.1, 0.98, 0.001),
        settings={"method": "adaptive", "arl0": 50, "seed": 0},
        warnings=(),
        widespread_alarm=flagged.any(0),
        events=local_events(spikes, 10, periods),
    )
    times = tuple(str(2001 + period) for period in range(periods))
    table = Table(counts, None, tuple(locations), tuple(categories), times, calendar="year")
    return TableDetection(table, detection, 5)
