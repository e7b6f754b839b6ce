"""Results built by hand, so that the report's tests do not wait on a detection."""

import numpy as np

from posstend_jax.detection.result import BaselineFit, Detection
from posstend_jax.globe import US_STATES
from posstend_jax.report.states import TILES
from posstend_jax.results import TableDetection
from posstend_jax.tables import Table
from tests.results.by_hand import local_events

STATES = tuple(US_STATES[code].name for code, (*_, always) in TILES.items() if always)
HOSTILE = (
    "</script><script>document.title='owned'</script>",
    '"><img src="http://localhost/x" onerror="document.title=1">',
    "$\\frac{a}{$ and $x^2$",
    "{{ 7 * 7 }} &amp; <!--",
    "__proto__",
)


def example(
    locations=STATES,
    categories=("Measles", "Mumps", "Pertussis"),
    periods=14,
    baseline=6,
    spikes=((4, 1, 9, 400), (20, 0, 11, 90), (7, 2, 11, 150)),
    times=None,
    calendar="year",
    **table_fields,
):
    """Poisson noise about 30, with each (location, category, time, count) reported."""
    shape = (len(locations), len(categories), periods)
    counts = np.random.default_rng(0).poisson(30, shape).astype(np.float32)
    hotspot = np.zeros(shape, bool)
    for *cell, count in spikes:
        counts[tuple(cell)], hotspot[tuple(cell)] = count, True
    counts[0, 0, [2, periods - 1]] = np.nan
    expected = np.broadcast_to(30.0, shape)
    score = (counts - 30) / np.float32(np.sqrt(30))
    alarm = hotspot.any(axis=(0, 1))
    cusum = np.where(alarm, 9.0, np.arange(periods) % 3 * 0.6) * (np.arange(periods) >= baseline)
    detection = Detection(
        alarm=alarm,
        statistic=cusum,
        cusum=cusum,
        limit=2.5,
        expected=expected,
        sd=np.broadcast_to(np.sqrt(30), shape),
        score=score,
        p_value=np.broadcast_to(0.5, shape),
        evidence=score,
        since=np.broadcast_to(np.arange(periods), shape),
        effect=np.broadcast_to(0.0, shape),
        hotspot=hotspot,
        shift_ratio=np.ones(shape[1:]),
        shift_flagged=np.zeros(shape[1:], bool),
        baseline_fit=BaselineFit(100, 1.0, 1.0, 0.001),
        settings={"method": "adaptive", "arl0": 50, "seed": 0, "direction": "up"},
        warnings=(),
        events=local_events(spikes, 30, periods),
    )
    times = times or tuple(str(2000 + t) for t in range(periods))
    table = Table(
        counts, None, tuple(locations), tuple(categories), times, calendar=calendar, **table_fields
    )
    return TableDetection(table, detection, baseline)


def squares(names, field="name"):
    """A FeatureCollection with a unit square for each name, four to a row."""

    def feature(index, name):
        x, y = index % 4, 50 + index // 4
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {field: name}, "geometry": geometry}

    return {"type": "FeatureCollection", "features": [feature(*pair) for pair in enumerate(names)]}
