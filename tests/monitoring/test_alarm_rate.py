"""The adaptive method's false-alarm and false discovery rates, on data that it has not seen."""

import numpy as np
import pytest

import posstend_jax as ps
from bench import weekly_deaths
from bench.simulated import in_control, with_hotspots
from posstend_jax.monitoring.adaptive import driver
from posstend_jax.monitoring.adaptive.options import make_settings


def periods_per_alarm(kind, arl0, runs, baseline=40):
    """Three calibrations serve all the runs, which would take minutes with one each."""
    shape = (20, 4, baseline + 300)
    fits = [
        ps.detect(in_control(kind, seed, shape)[..., : baseline + 1], None, baseline, arl0=arl0)
        for seed in (1000, 1001, 1002)
    ]
    settings, paths = make_settings(None, "up", 0.0, None, np.float32), []
    for seed in range(runs):
        counts = in_control(kind, seed, shape).T.astype(np.float32)
        blocks = driver.run((counts, np.ones_like(counts), counts < 0), baseline, settings)
        paths.append(np.concatenate([period.statistic for *_, period in blocks])[baseline:])
    alarms = np.mean(
        [
            (ps.cusum(np.array(paths) - f.settings["centre"], 0.5, limit=f.limit) > f.limit).sum()
            for f in fits
        ]
    )
    return 300 * runs / alarms, np.sqrt(1 / alarms + 1 / (3 * 400))


@pytest.mark.parametrize(
    ("kind", "arl0"), [("poisson", 50), ("overdispersed", 50), ("rare", 50), ("poisson", 200)]
)
def test_false_alarms_come_neither_more_nor_less_often_than_asked(kind, arl0):
    measured, relative_error = periods_per_alarm(kind, arl0, runs=120)
    assert abs(np.log(measured / arl0)) < 3 * relative_error


@pytest.mark.filterwarnings("ignore::posstend_jax.notices.PosstendWarning")
def test_heavy_tails_in_the_baseline_are_allowed_for():
    counts = in_control("heavy", 0, (20, 4, 1200))
    result = ps.detect(counts, baseline=200)
    assert np.mean(result.p_value[..., 200:] < 0.001) < 0.002
    assert result.alarm.sum() < 1000 / 50 + 3 * np.sqrt(1000 / 50)


@pytest.mark.parametrize(("size", "periods"), [(3, 5), (6, 2)])
def test_the_false_discovery_rate_holds_and_hot_spots_are_found(size, periods):
    false = true = planted_cells = 0
    for seed in range(3):
        counts, planted = with_hotspots(seed, size, periods)
        reported = ps.detect(counts, baseline=40).hotspot
        false, true = false + (reported & ~planted).sum(), true + (reported & planted).sum()
        planted_cells += planted.sum()
    assert false / (false + true) <= 0.05
    assert true / planted_cells > 0.3


def test_real_weekly_deaths_raise_few_alarms(shared_data):
    counts = weekly_deaths.load(weekly_deaths.QUIET_CAUSES, shared_data)
    result = ps.detect(counts, baseline=156)
    assert result.alarm.sum() <= 10
    assert result.settings["season"] == pytest.approx(52.18, abs=0.2)
