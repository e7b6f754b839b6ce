"""Two shapes serve every test: a daily table of 6 x 4 series, and one weekly series."""

import jax
import numpy as np
import pytest
from scipy import stats

import posstend_jax as ps
from posstend_jax.delays.levels import observe
from posstend_jax.delays.predictive import mixture_quantiles

DELAYS = np.array([0.4, 0.3, 0.15, 0.1, 0.05])
IN_BY = DELAYS.cumsum()[::-1]  # For the last five periods, oldest first.
SHAPE = (6, 4, 120, 5)

pytestmark = pytest.mark.usefixtures("quick_compilation")


def as_known(reports):
    period, delay = np.ogrid[: reports.shape[-2], : reports.shape[-1]]
    return np.where(period + delay < reports.shape[-2], reports, np.nan)


def steady(size=1000.0):
    return np.broadcast_to(size * DELAYS, SHAPE).copy()


def daily(reports):
    return ps.nowcast(as_known(reports), season=7)


def postpone(reports, dates):
    """Move what came on these report dates to the next one, and lose it at the longest delay."""
    for date in dates:
        reports[..., date - 4, 4] = 0
        for delay in range(4):
            if date >= delay:
                reports[..., date - delay, delay + 1] += reports[..., date - delay, delay]
                reports[..., date - delay, delay] = 0


def test_steady_reports_give_their_exact_shares_and_counts():
    result = daily(steady())
    assert result.quantiles.shape == (7, *SHAPE[:3])
    np.testing.assert_allclose(result.share[..., -5:], np.tile(IN_BY, (6, 4, 1)), rtol=1e-3)
    np.testing.assert_allclose(result.reported[0, 0, -5:], 1000 * IN_BY)
    np.testing.assert_allclose(result.mean, 1000, rtol=0.01)
    assert (result.quantiles[..., :-4] == 1000).all() and (result.share_sd[..., :-4] == 0).all()
    assert (np.diff(result.quantiles[..., -4:], axis=0) > 0).all()


def test_one_series_share_lies_among_plain_weighted_chain_ladders():
    rng = np.random.default_rng(0)
    reports = rng.poisson(1e4 * rng.dirichlet(100 * DELAYS, 100)).astype(float)
    shares = []
    for half_life in (0.5, 2.5, 12):
        share = [1.0]
        for delay in range(4, 0, -1):
            new = before = 0
            for period in range(100 - delay):
                weight = 0.5 ** ((99 - period - delay) / half_life)
                new += weight * reports[period, delay]
                before += weight * reports[period, :delay].sum()
            share.append(share[-1] / (1 + new / before))
        shares.append(share)
    found = ps.nowcast(as_known(reports)[None]).share[0, -5:]
    assert (np.min(shares, 0) - 1e-4 < found).all() and (found < np.max(shares, 0) + 1e-4).all()


def test_delays_differ_by_place_and_weekday():
    reports = steady()
    reports[0] = 1000 * DELAYS[::-1]
    postpone(reports[1], range(7, 120, 7))  # Closed on today's weekday.
    result = daily(reports)
    truth = np.nansum(as_known(reports), -1) / reports.sum(-1)
    np.testing.assert_allclose(result.share, truth, atol=0.02)
    np.testing.assert_allclose(result.mean, reports.sum(-1), rtol=0.05)
    assert not result.outage.any()


def test_a_sparse_series_borrows_the_delays_of_the_rest():
    reports = steady()
    reports[2, 1] = 0
    reports[2, 1, 100, 4] = 1
    result = daily(reports)
    np.testing.assert_allclose(result.share[2, 1, -5:], IN_BY, atol=0.02)
    assert result.mean[2, 1, -1] < 0.5


def test_a_change_of_delays_is_followed():
    reports = steady()
    reports[..., -42:, :] = 1000 * DELAYS[::-1]
    assert daily(reports).share[0, 0, -1] == pytest.approx(0.05, abs=0.01)


def test_corrections_can_make_the_final_count_the_smaller():
    result = daily(np.broadcast_to([1000.0, 100, -220, 0, -80], SHAPE))
    np.testing.assert_allclose(result.share[0, 0, -4:], [1.1, 1.1, 1.375, 1.25], rtol=1e-3)
    np.testing.assert_allclose(result.mean, 800, rtol=0.01)
    assert (result.quantiles[0] <= 800).all() and (result.quantiles[-1] >= 800).all()
    assert (result.quantiles[-1, ..., -3] < result.reported[..., -3]).all()


@pytest.mark.parametrize("who", [np.s_[:, 1], np.s_[2], np.s_[2, 1]])
def test_an_outage_is_not_a_fall_and_its_catch_up_is_not_a_rise(who):
    during, after = steady(), steady()
    postpone(during[who], range(117, 120))
    result = daily(during)
    assert (result.outage[who] == 3).all() and result.outage.sum() == result.outage[who].sum()
    assert np.abs(result.share[who][..., -5:] - [0.7, 0.4, 0, 0, 0]).max() < 0.001
    np.testing.assert_allclose(result.mean[..., -5:], 1000, rtol=0.1)

    postpone(after[who], range(116, 119))
    result = daily(after)
    assert not result.outage.any()
    np.testing.assert_allclose(result.mean[..., -5:], 1000, rtol=0.1)
    np.testing.assert_allclose(result.share[..., -1], 0.4, rtol=0.01)


def test_a_silence_after_a_short_burst_or_for_weeks_is_no_outage():
    reports = steady()
    reports[0, 0] = reports[1, 1, 80:] = 0
    reports[0, 0, -15:-2, 0] = 50
    result = daily(reports)
    assert not result.outage.any() and result.mean[1, 1, -1] < 1


def test_reports_on_one_day_of_the_week_alone():
    reports = np.zeros(SHAPE)
    for period in range(120):
        wait = (119 - period) % 7  # For today's weekday.
        if wait < 4:
            reports[..., period, wait] = 100
        reports[..., period, 4] = 50 * (wait == 4)
    result = daily(reports)
    assert result.share[..., -4:].min() > 0.97 and not result.outage.any()


@pytest.mark.parametrize("kind", ["backlog", "typo"])
def test_a_one_off_changes_no_share(kind):
    reports = steady(50.0)
    if kind == "backlog":
        reports[0, 0, 114 - np.arange(5), np.arange(5)] += 2000
    else:
        reports[0, 0, 112, 2:4] += [5000, -5000]
    result = daily(reports)
    np.testing.assert_allclose(result.share[0, 0, -5:], IN_BY, atol=0.01)
    assert result.share_sd[0, 0].max() < 0.05
    assert (result.mean[0, 0, -4:] < 2 * 50).all()


def test_erratic_corrections_widen_the_interval():
    rng = np.random.default_rng(3)
    reports = np.zeros(SHAPE)
    reports[..., 0] = 500
    reports[..., 4] = -rng.binomial(500, rng.beta(2, 18, SHAPE[:3]))
    low, high = daily(reports).quantiles[[0, -1], ..., -1]
    exact = 500 - stats.betabinom.ppf([0.975, 0.025], 500, 2, 18)
    np.testing.assert_allclose([low.mean(), high.mean()], exact, atol=10)


def test_late_starts_gaps_and_dates_with_no_file():
    reports = steady()
    reports[:, 0, :-3] = reports[0, 1] = reports[1, 1, -3] = np.nan
    for delay in range(5):  # The first file of category 2 held all that had come by then.
        reports[:, 2, 110 - delay, delay] = reports[:, 2, 110 - delay, : delay + 1].sum(-1)
        reports[:, 2, 110 - delay, :delay] = reports[:, 2, :106] = np.nan
        reports[:, 3, 119 - delay, delay] = np.nan
    result = daily(reports)
    missing = np.isnan(reports).all(-1)
    missing[:, 3, -1] = False
    for field in (result.mean, result.share, result.share_sd, *result.quantiles):
        np.testing.assert_array_equal(np.isnan(field), missing)
    np.testing.assert_allclose(result.mean[~missing], 1000, rtol=0.05)
    np.testing.assert_allclose(result.share[0, 2:, -2:], [[0.7, 0.4], [0.4, 0]], atol=0.001)


def test_a_surge_is_followed_and_leaves_the_share_alone():
    reports = steady(200.0)
    reports[0, 0, -1] *= 5
    result, calm = daily(reports), daily(steady(200.0))
    np.testing.assert_allclose(result.share, calm.share, rtol=1e-12)
    assert result.quantiles[0, 0, 0, -1] < 1000 < result.quantiles[-1, 0, 0, -1]
    np.testing.assert_allclose(result.mean[1:, :, -1], 200, rtol=0.1)


def test_intervals_and_the_shares_sd_match_simulated_errors():
    covered, errors = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        level = 300 * np.exp(rng.normal(0, 0.05, SHAPE[:3]).cumsum(-1))
        delays = rng.dirichlet(40 * DELAYS, SHAPE[:3])
        reports = rng.poisson(level[..., None] * delays)
        result, final = daily(reports), reports.sum(-1)[..., -4:]
        low, high = result.quantiles[[0, -1], ..., -4:]
        covered.append((low <= final) & (final <= high))
        errors.append((delays[..., -1, 0] - result.share[..., -1]) / result.share_sd[..., -1])
    assert np.mean(covered) == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / np.size(covered)) ** 0.5)
    # Four standard errors of a standard deviation, and a tenth for the grid of variances.
    assert np.std(errors) == pytest.approx(1, abs=4 / (2 * np.size(errors)) ** 0.5 + 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 0.02, 1e9])
def test_extreme_counts_give_finite_ordered_answers_in_float32(size):
    rng = np.random.default_rng(1)
    level = size * np.exp(rng.normal(0, 1.5, (1, 60, 1)))
    reports = as_known(rng.poisson(level * DELAYS))
    with jax.enable_x64(False):
        result = ps.nowcast(reports)
    assert np.isfinite([result.mean, result.share, result.share_sd, *result.quantiles]).all()
    assert (np.diff([result.reported, *result.quantiles], axis=0) >= 0).all()
    np.testing.assert_array_equal(result.mean[0, :-4], reports[0, :-4].sum(-1))


def test_category_axes_and_the_order_of_series_do_not_matter():
    reports = as_known(np.random.default_rng(2).poisson(steady(30.0)))
    plain = ps.nowcast(reports, 7)
    turned = ps.nowcast(reports[::-1].reshape(6, 2, 2, 120, 5), 7)
    np.testing.assert_allclose(turned.mean[::-1].reshape(6, 4, 120), plain.mean, rtol=1e-9)


def test_with_no_delay_the_counts_are_final():
    result = ps.nowcast([[[3], [np.nan], [5]]], quantiles=0.9)
    np.testing.assert_array_equal(result.quantiles, [[[3, np.nan, 5]]])
    np.testing.assert_array_equal(result.share, [[1, np.nan, 1]])


@pytest.mark.parametrize("size", [0.5, 3.0, 1e5])
def test_quantiles_match_the_exact_mixture(size):
    levels, mean = np.array([0.025, 0.25, 0.5, 0.9, 0.975]), np.array([0.01, 0.7, 6, 300, 4e4])
    means, weights = np.stack([mean, 2 * mean]), np.outer([0.8, 0.2], np.ones(5))
    found = np.asarray(jax.jit(mixture_quantiles)(levels, weights, means, size + 0 * means))

    def cdf(count):
        parts = stats.nbinom.cdf(count[:, None], size, size / (size + means))
        return (weights * parts).sum(1) - levels[:, None]

    slack = 0.02 if size < 1 else 0.004
    assert (cdf(found) > -slack).all() and (cdf(found - 1) < slack).all()


def test_the_update_matches_the_negative_binomial():
    mean, variance = np.array([5.0, 30, 200, 40]), np.array([0.1, 0.01, 0.3, 0.2])
    gain, _, likelihood = map(np.asarray, observe(np.full(4, 37.0), mean, variance))
    posterior = stats.gamma(1 / variance + 37, scale=1 / (1 / (variance * mean) + 1))
    np.testing.assert_allclose(mean * np.exp(variance * gain), posterior.mean())
    exact = stats.nbinom.logpmf(37, 1 / variance, 1 / (1 + variance * mean))
    assert np.ptp(likelihood - exact) < 0.03


ONE = as_known(steady()[0, :1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ONE[0],), r"reports\[None\]"),
        ((ONE[:0],), "none empty"),
        ((None,), "report_time"),
        (([[["a"]]],), "array of numbers"),
        ((ONE * 1j,), "complex"),
        ((ONE * np.inf,), "590 values infinite"),
        ((ONE * np.nan,), "all NaN"),
        ((ONE[:, -3:],), "both delay 2 and delay 3"),
        ((ONE, 0), "season must be"),
        ((ONE, 7.5), "season must be"),
        ((ONE, None, [2.5, 97.5]), "quantiles must be"),
        ((ONE, None, [[0.5]]), "quantiles must be"),
        ((ONE, None, "median"), "quantiles must be"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ps.nowcast(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ONE[:, -6:],), "only 6 periods, and 8 are needed"),
        ((np.nan_to_num(ONE),), "has 0, not NaN"),
        ((ONE, 52), "season=52 was not used"),
    ],
)
def test_doubtful_input_is_warned_of(arguments, message):
    with pytest.warns(ps.PosstendWarning, match=message):
        ps.nowcast(*arguments)


@pytest.mark.parametrize(("places", "lasting"), [(1, 0.0), (1, 0.9), (6, 0.0)])
def test_a_totals_error_of_share_matches_simulated_errors(places, lasting):
    """The delays vary in all places at once or in each apart, and in spells or from day to day."""
    errors, correlations = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        speed = rng.normal(0, 0.15, (places, *SHAPE[1:3]))
        for period in range(1, 120):
            speed[..., period] *= (1 - lasting**2) ** 0.5
            speed[..., period] += lasting * speed[..., period - 1]
        delays = DELAYS * np.exp(-speed[..., None] * np.arange(5))
        delays /= delays.sum(-1, keepdims=True)
        result = daily(rng.poisson(1000 * delays, SHAPE))
        error = (delays[..., -1, 0] - result.share[..., -1]).mean(0)
        errors.append(error / result.total_share_sd[0, :, -1])
        correlations.append(result.share_autocorrelation)
    # Three standard errors of a standard deviation, and a tenth for the grid of variances.
    assert np.std(errors) == pytest.approx(1, abs=3 / (2 * np.size(errors)) ** 0.5 + 0.1)
    assert np.mean(correlations) > 0.4 if lasting else np.mean(correlations) < 0.15
