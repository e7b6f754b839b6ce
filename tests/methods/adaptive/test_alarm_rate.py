"""The adaptive method's false-alarm and false discovery rates, on data that it has not seen."""

import numpy as np
import pytest

import posstend_jax as ps
from bench import weekly_deaths
from bench.simulated import in_control, with_hotspots
from posstend_jax.methods.adaptive import driver
from posstend_jax.methods.adaptive.options import make_settings


def periods_per_alarm(kind, arl0, runs, calibrations, baseline=40):
    """A few calibrations serve all the runs, which would take minutes with one each."""
    shape = (20, 4, baseline + 300)
    fits = [
        ps.detect(in_control(kind, seed, shape)[..., : baseline + 1], None, baseline, arl0=arl0)
        for seed in range(1000, 1000 + calibrations)
    ]
    settings, paths = make_settings(None, "up", 0.0, None, np.float32), []
    for seed in range(runs):
        counts = in_control(kind, seed, shape).T.astype(np.float32)
        blocks = driver.run((counts, np.ones_like(counts), counts < 0), baseline, settings)
        paths.append(np.concatenate([period.statistic for *_, period in blocks])[baseline:])
    alarms = np.array(
        [
            (ps.cusum(np.array(paths) - f.settings["centre"], 0.5, limit=f.limit) > f.limit).sum(1)
            for f in fits
        ]
    )
    # Alarms cluster within runs, so the error comes from the spread of runs and of calibrations.
    variance = sum(means.var(ddof=1) / means.size for means in (alarms.mean(0), alarms.mean(1)))
    return 300 / alarms.mean(), np.sqrt(variance) / alarms.mean()


@pytest.mark.parametrize(
    ("kind", "arl0"), [("poisson", 50), ("overdispersed", 50), ("rare", 50), ("poisson", 200)]
)
def test_false_alarms_come_neither_more_nor_less_often_than_asked(kind, arl0):
    runs, calibrations = (240, 8) if arl0 == 50 else (120, 4)
    measured, relative_error = periods_per_alarm(kind, arl0, runs, calibrations)
    # A dispersion learned from 40 periods is a little low, and so is the limit simulated from it.
    bias = 0.05 if kind == "overdispersed" else 0.0
    assert abs(np.log(measured / arl0) + bias) < 3 * relative_error


@pytest.mark.filterwarnings("ignore::posstend_jax.notices.PosstendWarning")
def test_heavy_tails_in_the_baseline_are_allowed_for():
    counts = in_control("heavy", 0, (20, 4, 1200))
    result = ps.detect(counts, baseline=200)
    assert np.mean(result.p_value[..., 200:] < 0.001) < 0.002
    assert result.alarm.sum() < 1000 / 50 + 3 * np.sqrt(1000 / 50)


@pytest.mark.parametrize(("size", "periods", "power"), [(3, 5, 0.1), (6, 2, 0.6)])
def test_the_false_discovery_rate_holds_and_hot_spots_are_found(size, periods, power):
    false = true = planted_cells = 0
    for seed in range(3):
        counts, planted = with_hotspots(seed, size, periods)
        reported = ps.detect(counts, baseline=40).hotspot
        false, true = false + (reported & ~planted).sum(), true + (reported & planted).sum()
        planted_cells += planted.sum()
    assert false / (false + true) <= 0.05
    assert true / planted_cells > power


def test_real_weekly_deaths_raise_few_alarms(shared_data):
    counts = weekly_deaths.load(weekly_deaths.QUIET_CAUSES, shared_data)
    result = ps.detect(counts, baseline=156)
    assert result.alarm.sum() <= 10
    assert result.settings["season"] == pytest.approx(52.18, abs=0.2)
