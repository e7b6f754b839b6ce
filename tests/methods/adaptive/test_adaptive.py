"""The adaptive method on the awkward data of real surveillance.

Nearly every tensor is 20 x 4 with a baseline of 40, so that the tests share one compilation.
"""

import numpy as np
import pytest

import posstend_jax as ps
from bench.simulated import in_control
from posstend_jax.methods.adaptive import calibration

SHAPE = (20, 4, 140)
CELL_ARRAYS = ("expected", "sd", "score", "p_value", "evidence", "since", "hotspot", "effect")


@pytest.fixture(scope="module", autouse=True)
def quick_calibration():
    """These tests are not about the limit's last few percent; test_alarm_rate.py is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(calibration, "_ALARMS", 100)
        patch.setattr(calibration, "_LEAST_PERIODS", 2000)
        yield


def poisson(mean, seed=0, shape=SHAPE):
    return np.random.default_rng(seed).poisson(np.broadcast_to(mean, shape)).astype(float)


def detect(counts, population=None, baseline=40, arl0=20, **options):
    return ps.detect(counts, population, baseline, arl0=arl0, **options)


@pytest.fixture(scope="module")
def outbreak():
    counts = in_control("overdispersed", 1, SHAPE)
    counts[3, 1, 60:66] *= 4
    counts[np.random.default_rng(0).random(SHAPE) < 0.03] = np.nan
    population = np.random.default_rng(1).uniform(1e4, 2e4, (20, 1, 1))
    return counts, population, detect(counts, population)


def test_a_longer_file_repeats_the_earlier_results(outbreak):
    counts, population, whole = outbreak
    part = detect(counts[..., :63], population)
    assert part.alarm.any() and part.limit == whole.limit
    for name in (*CELL_ARRAYS, "alarm", "cusum", "shift_ratio", "shift_flagged"):
        np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[..., :63])


def test_the_order_of_locations_and_categories_does_not_matter(outbreak):
    counts, population, result = outbreak
    rng = np.random.default_rng(2)
    order = np.ix_(rng.permutation(20), rng.permutation(4))
    shuffled = detect(counts[order], population[order[0][:, 0]])
    assert shuffled.limit == result.limit
    np.testing.assert_array_equal(shuffled.cusum, result.cusum)
    np.testing.assert_array_equal(shuffled.shift_ratio, result.shift_ratio[order[1][0]])
    for name in CELL_ARRAYS:
        np.testing.assert_array_equal(getattr(shuffled, name), getattr(result, name)[order])


def test_only_missing_cells_have_no_score_and_only_alarms_have_hot_spots(outbreak):
    counts, _, result = outbreak
    np.testing.assert_array_equal(np.isnan(result.score), np.isnan(counts))
    assert np.isfinite([result.expected, result.sd, result.evidence]).all()
    assert not result.alarm[:40].any() and not result.hotspot[..., ~result.alarm].any()
    assert result.baseline_fit.score_sd == pytest.approx(1, abs=0.08)


def test_a_weak_hot_spot_does_not_raise_its_own_expected_count():
    counts = np.random.default_rng(0).poisson(200, SHAPE).astype(float)
    counts *= np.exp(0.008 * np.random.default_rng(1).normal(size=SHAPE).cumsum(-1))
    counts = counts.round()
    raised = counts.copy()
    raised[3, :, 100:104] += 20
    lift = np.log(detect(raised).expected / detect(counts).expected)[3].mean(0)
    assert lift[104] > 0.005  # so the level does learn from these counts
    assert np.abs(lift[101:103]).max() < lift[104] / 5


def test_a_table_calibrated_on_a_sample_takes_its_centre_from_the_whole(monkeypatch):
    sizes = []

    def paths(model, *_):
        sizes.append(model.population.size)
        return np.random.default_rng(0).normal(sizes[-1] / 80, sizes[-1] / 80, (40, 200))

    monkeypatch.setattr(calibration, "_paths", paths)
    whole = detect(poisson(30))
    monkeypatch.setattr(calibration, "_SAMPLE", calibration.Extent(20, 4, 1000))
    sampled = detect(poisson(30))
    assert sizes == [80, 20, 80]
    assert sampled.settings["centre"] == pytest.approx(whole.settings["centre"])
    assert sampled.limit == pytest.approx(whole.limit, rel=1e-3)


def test_evidence_builds_up_and_says_since_when():
    counts = poisson(50)
    counts[3, 1, 60:67] = 78
    result = detect(counts)
    assert (np.diff(result.evidence[3, 1, 59:67]) > 0).all()
    assert result.hotspot[3, 1, 62:67].all() and not result.hotspot[3, 1, 67:].any()
    assert abs(result.since[3, 1, 66] - 60) <= 1
    assert result.expected[3, 1, 66] < 55


def test_the_level_catches_up_with_a_lasting_shift():
    mean = np.full(SHAPE, 200.0)
    mean[3, 1, 60:] *= 1.6
    mean[4, 2, 60:] *= 0.4
    result = detect(poisson(mean))
    assert result.hotspot[3, 1, 60] and not result.hotspot[3, 1, 72:].any()
    np.testing.assert_allclose(result.expected[..., 90:].mean(-1), mean[..., -1], rtol=0.06)


def test_an_ordinary_report_after_zeros_or_a_gap_is_ordinary():
    counts = poisson(np.array([3, 10, 30, 300])[None, :, None])
    counts[0, :, 45:100], counts[1, :, 45:100], counts[2, :, 10:60] = 0, np.nan, 0
    counts[3, :, :80] = np.nan  # starts late
    counts[..., 110:113] = np.nan
    counts[:, 3, 120:126] = 0
    result = detect(counts)
    assert np.nanmax(result.score[:4]) < 4 and np.nanmax(result.score[:, 3, 126]) < 4
    assert result.expected[:3, :, 100].min() > 1.5
    assert not result.hotspot[:4].any() and not result.alarm[110:113].any()


def test_an_all_zero_series_shrugs_at_one_case_and_reports_a_cluster():
    counts = poisson(np.geomspace(0.05, 5, 20)[:, None, None])
    counts[:2], counts[:, 3] = 0, 0
    counts[0, 0, 100], counts[1, 0, 120], counts[5, 3, 130] = 1, 6, 6
    result = detect(counts)
    assert not result.hotspot[0].any() and result.hotspot[1, 0, 120] and result.hotspot[5, 3, 130]


def test_a_category_that_starts_late_is_learned_and_then_watched():
    counts = in_control("overdispersed", 3, SHAPE)
    counts[:, 2, :60] = np.nan
    counts[7, 2, 130] += counts[7, 2, 120:128].sum()
    result = detect(counts)
    assert result.hotspot[7, 2, 130] and result.hotspot[:, 2].sum() <= 3


def test_suppressed_counts_are_read_as_small_rather_than_missing():
    mean = np.geomspace(3, 40, 20)[:, None, None]
    counts = poisson(mean)
    counts[(counts > 0) & (counts < 10)] = np.nan
    counts[2, 1, 100] = 22
    result = detect(counts, suppressed_below=10)
    np.testing.assert_allclose(result.expected[6:, :, 40:].mean((1, 2)), mean[6:, 0, 0], rtol=0.1)
    assert result.hotspot[2, 1, 100] and result.hotspot.sum() <= 3
    with pytest.warns(ps.PosstendWarning, match="set suppressed_below to 10"):
        detect(counts)


@pytest.mark.parametrize(("mean", "rise"), [(200, 1.3), (1, 3)])
def test_a_rise_of_a_whole_category_is_a_shift_and_no_hot_spot(mean, rise):
    means = np.full(SHAPE, float(mean))
    means[:, 2, 90:] *= rise
    result = detect(poisson(means), arl0=50)
    assert result.shift_flagged[2, 90] and result.shift_ratio[2, 90] == pytest.approx(rise, rel=0.3)
    assert not result.hotspot[:, 2, 90:95].any() and not result.shift_flagged[2, 110:].sum() > 1
    assert result.shift_flagged[[0, 1, 3]].sum() <= 5


def test_outbreaks_in_the_baseline_do_not_hide_the_next():
    counts = poisson(30)
    counts[3, 1, 15:19], counts[8, 0, 0], counts[9, 2, 38:40] = 400, 900, 200
    counts[3, 1, 45] = counts[8, 0, 50] = 75
    result = detect(counts)
    assert result.hotspot[3, 1, 45] and result.hotspot[8, 0, 50]
    np.testing.assert_allclose(result.expected[[3, 8, 9], [1, 0, 2], 44], 30, rtol=0.2)


def test_each_series_own_season_and_trend_are_learned():
    rng, time = np.random.default_rng(4), np.arange(140)
    season = 0.4 * np.sin(2 * np.pi * time / 12 + rng.uniform(0, 7, (20, 4, 1)))
    mean = 100 * np.exp(season + rng.normal(0, 0.005, (20, 4, 1)) * time)
    result = detect(poisson(mean))
    assert result.settings["season"] == 12
    assert np.std(np.log(result.expected / mean)[..., 40:]) < 0.08  # The season alone is 0.28.
    assert result.alarm.sum() <= 100 / 20 + 3 * np.sqrt(100 / 20)


def test_a_change_of_population_is_no_hot_spot_and_no_people_are_no_error():
    population = np.full(SHAPE, 1000.0)
    population[3, :, 80:], population[4] = 3000, 0
    result = detect(poisson(0.05 * population), population)
    assert not result.hotspot[3:5].any() and not result.expected[4].any()
    assert result.expected[3, :, 80] == pytest.approx(150, rel=0.1)


def test_the_thresholds_of_the_paper():
    counts = poisson(50)
    counts[:3, 1, 60] = 200, 140, 100
    hard, soft = (detect(counts, threshold=rule, cutoff=0.8) for rule in ("hard", "soft"))
    assert np.argwhere(hard.hotspot[..., 60]).tolist() == [[0, 1], [1, 1]]
    np.testing.assert_allclose(soft.effect[:2, 1, 60], hard.effect[:2, 1, 60] - 0.8)
    order = detect(counts, threshold="order", cutoff=3)
    assert np.argwhere(order.hotspot[..., 60]).tolist() == [[0, 1], [1, 1], [2, 1]]


def test_falls_are_found_when_asked_for():
    counts = poisson(100)
    counts[3, 1, 60], counts[4, 2, 80] = 40, 170
    found = {way: detect(counts, direction=way).hotspot for way in ("down", "both")}
    assert found["down"][3, 1, 60] and not found["down"][4, 2, 80]
    assert found["both"][3, 1, 60] and found["both"][4, 2, 80]


def test_a_baseline_of_four_periods_works_with_a_warning():
    counts = poisson(50, shape=(20, 2, 2, 10))
    counts[3, 1, 0, 6] = 120
    with pytest.warns(ps.PosstendWarning, match="only 4 periods"):
        result = detect(counts, baseline=4)
    assert np.argwhere(result.hotspot).tolist() == [[3, 1, 0, 6]]
    assert result.shift_ratio.shape == (2, 2, 10)


@pytest.mark.parametrize("shape", [(12, 80), (1, 80)])
def test_a_single_category_or_a_single_series(shape):
    counts = poisson(30, shape=shape)
    counts[0, 60] = 75
    result = detect(counts)
    assert result.hotspot[0, 60] and result.hotspot.sum() <= 3
    assert result.shift_flagged.shape == (80,)
