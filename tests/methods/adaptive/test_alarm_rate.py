"""The adaptive method's false-alarm and false discovery rates, on data that it has not seen."""

import numpy as np
import pytest

import posstend_jax as ps
from bench.scoreboard import sections, tables

pytestmark = pytest.mark.usefixtures("quick_calibration")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "arl0", "allowed"),
    [
        *((family, 50, (40, 62)) for family in ("poisson", "negbin", "rare", "drift")),
        *((family, 50, (33, 75)) for family in ("swings", "past epidemics")),
        *((family, 200, (160, 248)) for family in ("poisson", "rare")),
        ("swings", 200, (132, 300)),
    ],
)
def test_false_alarms_come_neither_more_nor_less_often_than_asked(family, arl0, allowed):
    rng = np.random.default_rng(0)
    results = [
        sections.detect(tables.quiet(rng, family)[0], baseline=40, arl0=arl0) for _ in range(24)
    ]
    # Alarms cluster within a table, so the error comes from the spread of the tables.
    rates = np.array([result.alarm[40:].mean() for result in results])
    error = rates.std(ddof=1) / np.sqrt(len(rates))
    assert 1 / allowed[1] - 2 * error < rates.mean() < 1 / allowed[0] + 2 * error
    for name, p_value in (("p_value", lambda p: p), ("evidence", lambda evidence: 10**-evidence)):
        shares = [(p_value(getattr(result, name)[..., 40:]) < 1e-3).mean() for result in results]
        assert np.mean(shares) < 1e-3 + 3 * np.std(shares, ddof=1) / np.sqrt(len(shares))


@pytest.mark.parametrize(("size", "periods", "power"), [(3, 5, 0.3), (6, 2, 0.6)])
def test_the_false_discovery_rate_holds_and_hot_spots_are_found(size, periods, power):
    rng = np.random.default_rng(0)
    counts, planted = map(
        np.array, zip(*(tables.with_hotspots(rng, size, periods) for _ in range(8)), strict=True)
    )
    reported = np.array([sections.detect(each, baseline=40).hotspot for each in counts])
    assert (reported & ~planted).sum() / reported.sum() <= 0.05
    assert (reported & planted).sum() / planted.sum() > power


def test_real_weekly_deaths_raise_few_alarms(shared_data):
    result = ps.detect(tables.weekly_deaths(sections.QUIET_CAUSES), baseline=156)
    assert (np.diff(np.flatnonzero(result.alarm), prepend=-9) > 2).sum() <= 6
    assert result.alarm.sum() <= 10
    assert result.settings["season"] == pytest.approx(52.18, abs=0.2)
