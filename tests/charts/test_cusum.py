import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from posstend_jax.charts.cusum import cusum, smooth_alarm_time

NOISE = np.random.default_rng(0).normal(0.3, 1.5, (3, 2, 40))


def by_hand(values, drift, signs, limit):
    sides, chart = np.zeros(len(signs)), []
    for value in values:
        sides = np.maximum(sides + np.array(signs) * value - drift, 0)
        chart.append(sides.max())
        if chart[-1] > limit:
            sides[:] = 0
    return chart


@pytest.mark.parametrize("limit", [None, 2.0])
@pytest.mark.parametrize(("direction", "signs"), [("up", [1]), ("down", [-1]), ("both", [1, -1])])
def test_cusum_follows_the_recursion(direction, signs, limit):
    wanted = np.apply_along_axis(by_hand, -1, NOISE, 0.5, signs, limit or np.inf)
    np.testing.assert_allclose(cusum(NOISE, 0.5, direction=direction, limit=limit), wanted)


def test_cusum_keeps_float32_and_takes_a_drift_for_each_chart():
    drifts = np.array([0.0, 0.5, 1.0])
    charts = cusum(NOISE[:, 0].astype(np.float32), drifts)
    assert charts.dtype == jnp.float32
    np.testing.assert_allclose(charts, jax.jit(jax.vmap(cusum))(NOISE[:, 0], drifts), atol=1e-5)


def test_cusum_of_integers_and_of_nan():
    assert cusum([1, 2], 0.5).tolist() == [0.5, 2.0]
    assert np.isnan(cusum([1.0, np.nan, 1.0], 0.5)).tolist() == [False, True, True]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="direction"):
        cusum(NOISE, 0.5, direction="sideways")
    with pytest.raises(ValueError, match="time axis"):
        cusum(1.0, 0.5)
    with pytest.raises(ValueError, match="temperature"):
        smooth_alarm_time(NOISE, 1.0, 0.0)


def test_smooth_alarm_time_tends_to_the_real_one():
    chart = np.asarray(cusum(NOISE, 0.5))
    alarm = chart > 9.0
    assert 0 < alarm.any(-1).mean() < 1
    real = np.where(alarm.any(-1), alarm.argmax(-1) + 1, 40)
    errors = [np.abs(smooth_alarm_time(chart, 9.0, t) - real).max() for t in (3.0, 0.3, 1e-4)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-6


def test_derivatives_of_the_alarm_time_match_finite_differences():
    def delay(statistic, drift, limit):
        return smooth_alarm_time(cusum(statistic, drift), limit, 0.5).mean()

    check_grads(jax.jit(delay), (jnp.asarray(NOISE), 0.5, 3.0), order=1, eps=1e-6)
