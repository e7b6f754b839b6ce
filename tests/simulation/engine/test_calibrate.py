import numpy as np
import pytest
from scipy import optimize, stats

import posstend_jax as ps
from tests.simulation.engine import exact

NORMAL, CUSUM = ps.normal_source(), ps.cusum_chart()


def assert_near(found, limit, widest):
    """Within 3.5 standard errors, which the interval gives."""
    low, high = found.interval
    assert low <= found.limit <= high < low + widest
    assert abs(found.limit - limit) < 3.5 * (high - low) / 3.92


@pytest.mark.slow
def test_intervals_cover_as_they_claim():
    limit = exact.cusum_limit(100)
    found = [ps.calibrate(NORMAL, CUSUM, 100, seed=seed, replicates=2000) for seed in range(60)]
    errors = [(each.limit - limit) * 3.92 / np.ptp(each.interval) for each in found]
    assert abs(np.mean(errors)) < 3.5 / 60**0.5
    assert abs(np.std(errors) - 1) < 3.5 / 120**0.5


@pytest.mark.slow
@pytest.mark.parametrize(("arl0", "method"), [(1.5, "plain"), (1e4, "plain"), (1e7, "splitting")])
def test_it_takes_splitting_where_that_helps(arl0, method):
    chart = CUSUM if arl0 > 2 else ps.shewhart_chart()
    found = ps.calibrate(NORMAL, chart, arl0)
    assert_near(found, exact.cusum_limit(arl0) if arl0 > 2 else stats.norm.isf(1 / arl0), 0.06)
    assert found.method == method and found.reached == arl0


@pytest.mark.slow
def test_plain_runs_take_over_when_splitting_fails(monkeypatch):
    monkeypatch.setattr("posstend_jax.simulation.engine.calibrate._splitting_pays", lambda *_: True)
    found = ps.calibrate(NORMAL, ps.shewhart_chart(), 5e4, replicates=400, max_steps=5_000_000)
    assert found.method == "plain"
    assert_near(found, stats.norm.isf(2e-5), 0.06)


def test_a_quantile():
    limit = optimize.brentq(lambda h: exact.normal_cusum(0.5, h).survival(100) - 0.95, 1, 9)
    assert_near(ps.calibrate(NORMAL, CUSUM, 100, quantile=0.05), limit, 0.07)


@pytest.mark.slow
def test_an_estimated_mean_on_average_and_with_a_guarantee():
    chart = ps.cusum_chart(mean="estimated")
    limit = optimize.brentq(
        lambda h: exact.with_estimated_mean(lambda c: c.mean, h, 50) - 100, 1, 5
    )
    assert_near(ps.calibrate(NORMAL, chart, 100, baseline=50), limit, 0.08)
    limit = exact.cusum_limit(100, drift=0.5 - stats.norm.ppf(0.9) / 50**0.5)
    assert_near(ps.calibrate(NORMAL, chart, 100, baseline=50, guarantee=0.9), limit, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("arl0", "step", "method"), [(500, 10, "plain"), (2800, 14, "splitting")])
def test_a_chart_of_counts_errs_towards_fewer_alarms(arl0, step, method):
    below, above = (exact.poisson_cusum(4, 5, limit).mean for limit in (step - 1, step))
    with pytest.warns(ps.PosstendWarning, match="too few values"):
        found = ps.calibrate(
            ps.poisson_source(4.0), ps.cusum_chart(5.0), arl0, method=method, replicates=8192
        )
    assert below < arl0 < above and found.interval[0] <= step < found.limit < step + 1
    exact.assert_within(found.reached, found.standard_error, above)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"chart": ps.Chart(lambda _: 0, lambda s, x: (s, x > 0))},
            r"about (1\.9|2).* no run alarmed",
        ),
        ({"arl0": 1}, "arl0"),
        ({"quantile": 1.0}, "quantile"),
        ({"quantile": 0.5, "guarantee": 0.9}, "not both"),
        ({"guarantee": 0.9}, "needs baseline="),
        ({"method": "fast"}, "method"),
    ],
)
def test_a_fault_gets_a_clear_error(given, message):
    with pytest.raises(ValueError, match=message):
        ps.calibrate(**{"source": NORMAL, "chart": CUSUM, "arl0": 50} | given)
