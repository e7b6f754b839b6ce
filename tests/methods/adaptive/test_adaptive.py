"""The adaptive method on the awkward data of real surveillance.

Nearly every tensor is 20 x 4 with a baseline of 40, so that the tests share one compilation.
"""

import numpy as np
import pytest

import posstend_jax as ps
from bench.scoreboard import tables
from bench.simulated import overdispersed

pytestmark = pytest.mark.usefixtures("quick_calibration")

SHAPE = (20, 4, 140)
CELL_ARRAYS = ("expected", "sd", "score", "p_value", "evidence", "since", "hotspot", "effect")


def poisson(mean, seed=0, shape=SHAPE):
    return np.random.default_rng(seed).poisson(np.broadcast_to(mean, shape)).astype(float)


def detect(counts, population=None, baseline=40, arl0=20, **options):
    return ps.detect(counts, population, baseline, arl0=arl0, **options)


@pytest.fixture(scope="module")
def outbreak():
    counts = overdispersed(1, SHAPE)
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
    assert result.hotspot[3, 1, 60:80].all() and not result.hotspot[3, 1, 86:].any()
    assert result.expected[4, 2, 72] == pytest.approx(80, rel=0.2)
    np.testing.assert_allclose(result.expected[..., 90:].mean(-1), mean[..., -1], rtol=0.06)


@pytest.mark.filterwarnings("ignore:A run of zeros")
def test_an_ordinary_report_after_zeros_or_a_gap_is_ordinary():
    counts = poisson(np.array([3, 10, 30, 300])[None, :, None])
    counts[0, :, 45:100], counts[1, :, 45:100], counts[2, :, 10:60] = 0, np.nan, 0
    counts[3, :, :80] = np.nan  # starts late
    counts[..., 110:113] = np.nan
    counts[:, 3, 120:126] = 0
    with pytest.warns(ps.PosstendWarning, match="fell at once in period 120 to period 125"):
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
    counts = overdispersed(3, SHAPE)
    counts[:, 2, :60] = np.nan
    counts[7, 2, 130] += counts[7, 2, 120:128].sum()
    result = detect(counts)
    assert result.hotspot[7, 2, 130] and result.hotspot[:, 2].sum() <= 3


@pytest.mark.filterwarnings("ignore:No count")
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
    # After 24 periods the rise is the total's level. It alarms no more, and its event goes on.
    assert not result.hotspot[:, 2, 90:95].any() and not result.shift_flagged[2, 115:].sum() > 1
    assert result.shift_flagged[[0, 1, 3]].sum() <= 5
    event = next(event for event in result.events if event.start == 90)
    assert (event.kind, event.category, len(event.locations)) == ("everywhere", 2, 20)
    assert event.ongoing
    assert event.first_alarm is None and 1 < event.ratio < 1.3 * rise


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


def test_a_single_series():
    counts = poisson(30, shape=(1, 80))
    counts[0, 60] = 75
    result = detect(counts)
    assert result.hotspot[0, 60] and result.hotspot.sum() <= 3
    assert result.shift_flagged.shape == (80,)
    assert result.events[0].category == () and result.events[0].locations == (0,)


@pytest.mark.parametrize("level", [0.3, 20])
@pytest.mark.filterwarnings("ignore:.*It holds outbreaks")
def test_an_epidemic_stays_named_and_out_of_its_own_background(level):
    mean = np.full(SHAPE, float(level))
    wave = tables.EPIDEMIC * np.sqrt(max(level, 1))
    mean[3, 1, 70:87] += wave
    mean[5, 1, 4:21] += wave
    mean[9, 1, 20:37] += wave
    result = detect(poisson(mean), arl0=50)
    assert result.hotspot[3, 1, 74:84].all() and not result.hotspot[3, 1, 90:].any()
    peaks = [detect(poisson(mean, seed)).expected[3, 1, 79] for seed in range(6)]
    assert np.mean(peaks) < 2 * level
    event = result.events[0]
    assert (event.kind, event.category, event.locations) == ("local", 1, (3,))
    assert abs(event.start - 70) <= 2 and abs(event.end - 86) <= 2 and not event.ongoing


@pytest.mark.parametrize(
    ("left", "periods", "fallen"), [(0.2, 1, 17), (0.1, 5, 14), (0, 30, 19), (0.5, 2, 16)]
)
@pytest.mark.filterwarnings("ignore:No count")
def test_late_reports_make_no_hot_spot_of_the_rest_and_hide_no_outbreak(left, periods, fallen):
    mean = np.full(SHAPE, 60.0)
    mean[:fallen, :, -periods:] *= left
    mean[-1, 2, -1] *= 2.5
    with pytest.warns(ps.PosstendWarning, match="looks? incomplete.*counts up to period"):
        result = detect(poisson(mean))
    assert np.argwhere(result.hotspot[..., -periods:]).tolist() == [[19, 2, periods - 1]]
    np.testing.assert_allclose(result.expected[fallen:, :, -1], 60, rtol=0.2)


def test_a_fall_that_every_location_shares_is_followed_at_once():
    mean = np.full(SHAPE, 400.0)
    mean[..., 100:] /= 10
    mean[3, 1, 103] *= 2.5
    with pytest.warns(ps.PosstendWarning, match="fell at once in period 100. That"):
        result = detect(poisson(mean))
    assert np.argwhere(result.hotspot[..., 100:110]).tolist() == [[3, 1, 3]]


def test_excluded_cells_are_judged_but_teach_nothing():
    counts, exclude = poisson(30), np.zeros(SHAPE, bool)
    exclude[3, 1, 10:30] = exclude[3, 1, 60:100] = exclude[..., 35] = True
    results = [detect(counts + exclude * extra, exclude=exclude) for extra in (30, 300)]
    assert results[0].limit == results[1].limit
    np.testing.assert_array_equal(results[0].expected, results[1].expected)
    assert results[1].hotspot[3, 1, 60:100].all()  # It never becomes the new level.
    assert results[1].expected[3, 1, 99] == pytest.approx(30, rel=0.15)


def test_min_cases_holds_back_small_hot_spots_and_leaves_the_alarms():
    counts = poisson(0.05)
    counts[3, 1, 60], counts[4, 2, 90] = 5, 9
    plain, strict = detect(counts), detect(counts, min_cases=6)
    assert plain.hotspot[3, 1, 60] and np.argwhere(strict.hotspot).tolist() == [[4, 2, 90]]
    np.testing.assert_array_equal(plain.alarm, strict.alarm)


@pytest.mark.parametrize("threshold", ["fdr", "hard", "soft", "order"])
@pytest.mark.filterwarnings("ignore::posstend_jax.notices.PosstendWarning")
def test_no_rise_is_at_or_below_its_expected_count_and_every_alarm_has_an_event(threshold):
    rng = np.random.default_rng(0)
    mean = 500 * np.maximum(0.6 ** np.maximum(np.arange(140) - 60, 0), 1e-3) * np.ones(SHAPE)
    counts = rng.poisson(rng.gamma(mean / 200, 200) + (rng.random(SHAPE) < 0.01) * 20).astype(float)
    result = detect(counts, threshold=threshold, lambdas=[0, 1, 2, 4])
    assert result.hotspot.any() and (counts > result.expected)[result.hotspot].all()
    for period in np.flatnonzero(result.alarm):
        assert any(e.start <= period <= e.end and e.kind != "everywhere" for e in result.events)


def test_a_thin_rise_in_many_series_is_a_scattered_event():
    mean = np.full(SHAPE, 50.0)
    mean[::4, :, 100:] *= 1.15
    result = detect(poisson(mean)[..., :104], arl0=100)
    assert result.alarm[100:].any() and not result.hotspot[..., 100:102].any()
    event = next(event for event in result.events if event.kind == "scattered" and event.end >= 100)
    assert event.locations[0] % 4 == 0 and event.ratio > 1


def test_counts_in_billions_stay_finite():
    result = detect(poisson(np.geomspace(1e3, 1e11, 20)[:, None, None]))
    assert np.isfinite([result.score, result.evidence]).all() and result.alarm.sum() <= 12
