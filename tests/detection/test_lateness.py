"""Detection on counts whose reports are still coming."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import posstend_jax as ps
from posstend_jax.detection.lateness import looks

pytestmark = pytest.mark.usefixtures("quick_calibration")

CHANCES = np.array([0.25, 0.35, 0.3, 0.1])
MEAN = np.geomspace(20, 200, 20)[:, None, None] * np.ones((20, 4, 80))


def triangle(cells=(), factor=1):
    mean = MEAN.copy()
    mean[cells] *= factor
    reports = np.random.default_rng(0).poisson(mean[..., None] * CHANCES).astype(float)
    return np.where(np.add.outer(np.arange(80), np.arange(4)) < 80, reports, np.nan)


def detect(reports):
    return ps.detect(np.nansum(reports, -1), baseline=50, season=None, reports=reports)


def test_partial_counts_are_judged_against_the_share_that_should_be_in():
    result = detect(triangle())
    shares = (result.expected / MEAN)[..., -4:].mean((0, 1))
    np.testing.assert_allclose(shares, CHANCES.cumsum()[::-1], rtol=0.04)
    # The mean of 80 scores has an error of 0.11.
    assert np.abs(result.score[..., -3:].mean((0, 1))).max() < 0.4
    assert (result.incomplete_from, result.warnings) == (77, ())


def test_delays_that_vary_in_every_place_at_once_do_not_blunt_the_scores():
    rng = np.random.default_rng(0)
    reports = rng.poisson(MEAN[..., None] * rng.dirichlet(15 * CHANCES, 80)).astype(float)
    result = detect(np.where(np.isnan(triangle()), np.nan, reports))
    # The deviation of 160 standard scores has an error of 0.056.
    assert result.score[..., -2:].std() == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore:The latest counts fell")
def test_a_spell_of_quick_reporting_counts_for_less_in_its_later_periods():
    scores, errors = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        speed = signal.lfilter([0.15 * 0.19**0.5], [1, -0.9], rng.normal(size=(1, 4, 80)))
        chances = np.exp(-(0.2 + speed[..., None]) * np.arange(8))
        reports = rng.poisson(2000 * chances / chances.sum(-1, keepdims=True))
        reports = np.where(np.add.outer(np.arange(80), np.arange(8)) < 80, reports, np.nan)
        result = detect(reports)
        scores.extend(result.score[0, :, -4:])
        errors.extend(np.log(np.nansum(reports, -1) / result.nowcast.share)[0, :, -4:])
    of_scores, of_errors = (
        np.diag(np.corrcoef(each, rowvar=False), 1) for each in (scores, errors)
    )
    # Over 160 series, a correlation of 0.5 has an error of 0.06.
    assert of_scores.mean() < of_errors.mean() - 4 * 0.06


def test_reports_later_than_usual_get_a_warning_that_asks_for_no_dates():
    with pytest.warns(ps.PosstendWarning, match="If reports are later than usual, run it again"):
        detect(triangle(np.s_[..., -2:], 0.4))


@pytest.mark.parametrize(("places", "kind"), [(np.s_[12], "local"), (np.s_[:], "everywhere")])
def test_a_rise_is_found_while_its_counts_are_below_the_usual(places, kind):
    reports = triangle((places, 1, -1), 2.8)
    assert reports[12, 1, -1, 0] < MEAN[12, 1, 0]
    event = detect(reports).events[0]
    assert (event.kind, event.category, event.end, event.ongoing) == (kind, 1, 79, True)


def test_an_event_does_not_end_in_periods_that_are_barely_reported():
    reports = triangle(np.s_[3, 1, 70:78], 4)
    assert detect(reports).events[0].ongoing
    with pytest.warns(ps.PosstendWarning, match="incomplete"):
        plain = ps.detect(np.nansum(reports, -1), baseline=50, season=None)
    assert plain.incomplete_from is not None


def test_a_backlog_about_old_periods_is_no_outbreak_now():
    reports = triangle()
    for period in range(77, 79):  # One place held two dates' reports, and sends them on the third.
        held = reports[5, :, period, : 79 - period].sum(-1)
        reports[5, :, period, : 79 - period] = 0
        reports[5, :, period, 79 - period] += held
    assert not detect(reports).hotspot[5].any()


@pytest.mark.parametrize("shares", [[0.5, 1], [0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]])
def test_the_allowance_for_looks_is_that_of_a_plain_simulation(shares):
    steps = (
        np.random.default_rng(0).normal(size=(400_000, len(shares))) * np.diff([0, *shares]) ** 0.5
    )
    crossed = (steps.cumsum(1) / np.sqrt(shares) > 2.878).any(1).mean()  # 1 in 500 for each
    # The simulation is good to 3%, and the approximation to about 10%.
    assert looks(np.array(shares), 500) == pytest.approx(500 * crossed, rel=0.15)


def test_the_allowance_for_looks_grows_with_the_error_of_share():
    shares, error = np.array([0.3, 0.5, 0.7, 0.9, 1]), np.array([30, 12, 4, 1, 0])
    variance = 1 / shares + error  # Each look's error is the next one's, plus a part of its own.
    own = np.random.default_rng(0).normal(size=(400_000, 5)) * np.diff([0, *variance[::-1]]) ** 0.5
    crossed = (own.cumsum(1) / np.sqrt(variance[::-1]) > 2.878).any(1).mean()
    assert looks(shares, 500, error=error) == pytest.approx(500 * crossed, rel=0.15)
    assert looks(shares, 500) < 0.85 * 500 * crossed


def test_a_falling_tail_in_one_series_gets_a_warning_and_no_all_clear():
    cases = np.random.default_rng(0).poisson(100 * np.r_[np.ones(78), 0.7, 0.3])
    frame = pd.DataFrame({"week": np.arange(1, 81), "cases": cases})
    with pytest.warns(ps.PosstendWarning, match="latest counts fell sharply.*give their dates"):
        result = ps.detect_table(frame, season=None)
    assert "no all-clear" in result.now and result.nowcast.empty
    assert "no event is going on" in ps.detect_table(frame[:78], season=None).now


@pytest.mark.filterwarnings("ignore::posstend_jax.PosstendWarning")
def test_a_report_after_the_as_of_date_changes_nothing():
    week, delay = np.indices((80, 4)).reshape(2, -1)
    cases = np.random.default_rng(0).poisson(100 * CHANCES[delay])
    frame = pd.DataFrame({"week": week + 1, "reported": week + delay + 1, "cases": cases})
    later = pd.concat([frame, pd.DataFrame({"week": [69], "reported": [75], "cases": [900]})])
    options = {"report_time": "reported", "as_of": 70, "season": None, "report_counts": "new"}
    first, second = (
        ps.detect_table(each, **options) for each in (frame.query("reported <= 70"), later)
    )
    for name in ("events", "cells", "chart", "nowcast"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name))
    last = first.nowcast.iloc[-1]
    assert last["time"] == "70" and last["count"] < 50 and last["lower"] < 100 < last["upper"]
    assert "provisional: about 2" in first.now


@pytest.mark.filterwarnings("ignore::posstend_jax.PosstendWarning")
@pytest.mark.parametrize("as_of", ["2011-05-24", "2011-05-29", "2011-06-12"])
def test_the_o104_outbreak_goes_on_as_it_was_known(shared_data, as_of):
    options = {"report_time": "report_date", "as_of": as_of, "period": "day"}
    assert ps.detect_table(shared_data / "late_hus.csv", **options).events["ongoing"].any()


def test_a_watch_with_reports_is_stored_and_takes_no_single_period(tmp_path):
    counts = np.nansum(reports := triangle(np.s_[12, 1, -2:], 3), -1)
    ps.Watch(counts, baseline=50, season=None, reports=reports).save(tmp_path)
    watch = ps.Watch.load(tmp_path)
    np.testing.assert_array_equal(watch.detection().score, detect(reports).score)
    with pytest.raises(ValueError, match="use revise"):
        watch.update(counts[..., 0])


def test_reports_that_do_not_fit_the_counts_are_refused():
    counts = np.nansum(reports := triangle(), -1)
    for given, message in ((reports[:5], "must be that of counts"), (2 * reports, "do not add up")):
        with pytest.raises(ValueError, match=message):
            ps.detect(counts, baseline=50, reports=given)


@pytest.mark.filterwarnings("ignore:Most locations fell")
def test_a_watch_sets_its_limits_anew_once_it_can_nowcast(tmp_path):
    counts, options = np.nansum(reports := triangle(), -1), {"baseline": 50, "season": None}
    with pytest.warns(ps.PosstendWarning, match="judged as if they were complete"):
        ps.Watch(counts, reports=reports[..., -2:, :], **options).save(tmp_path)
    plain = (watch := ps.Watch.load(tmp_path)).limit
    watch.revise(counts, reports=reports)
    assert plain < watch.limit == detect(reports).limit
    watch.save(tmp_path)
    revised = ps.Watch.load(tmp_path).revise(2 * counts, reports=2 * reports)
    assert revised.limit == watch.limit


@pytest.mark.filterwarnings("ignore:Most locations fell")
def test_a_revision_keeps_the_reports_and_corrections_that_it_is_not_given():
    reports = triangle(np.s_[3, 1, 60], 6)
    reports[3, 1, 61], corrected = np.nan, np.zeros(MEAN.shape, bool)
    counts, corrected[3, 1, 61] = np.nansum(reports, -1), True
    counts[corrected] = np.nan
    watch = ps.Watch(counts, baseline=50, season=None, reports=reports, corrected=corrected)
    before, after = watch.detection(), watch.revise(counts)
    np.testing.assert_array_equal(after.score, before.score)
    assert before.events[-1].caution == after.events[-1].caution == "corrected"
    for changed in (counts + 1, np.concatenate([counts, counts[..., -1:]], -1)):
        with pytest.raises(ValueError, match="give the reports"):
            watch.revise(changed)
