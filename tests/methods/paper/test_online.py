"""The online decomposition. Most tests share one model, and so its two compilations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import posstend_jax as ps
from posstend_jax.methods.paper.online.moments import cell_moments, mean_and_spread
from tests.decomposition.oracle import array_sizes, design, overdispersed, quadratic, splines

pytestmark = pytest.mark.usefixtures("quick_compilation")

CELLS, PERIODS, BASELINE, DISPERSION = (11, 4), 30, 20, 0.01
BASES = splines(CELLS, (None, 3))
ROUGHNESS = (20 * np.asarray(ps.graph_penalty(np.eye(11, k=1))), None)
MODEL = {"dispersion": DISPERSION, "roughness": ROUGHNESS, "direction": "both", "memory": 900}


@pytest.fixture(scope="module")
def chart():
    return ps.online_chart(BASES, **MODEL)


def table(seed=0):
    random = np.random.default_rng(seed)
    population, weather = random.uniform(50, 200, (11, 1, PERIODS)), random.normal(10, 3, PERIODS)
    counts = overdispersed(
        random, population * np.exp(0.1 * weather - 2) * np.ones((4, 1)), DISPERSION
    )
    counts[random.random(counts.shape) < 0.05] = np.nan
    return counts, population, [weather]


def during(data, periods):
    return jax.tree.map(lambda array: array[..., periods], data)


def run(chart, data):
    states = [chart.init(during(data, slice(BASELINE)))]
    for period in range(BASELINE, PERIODS):
        states.append(chart.step(states[-1], during(data, period))[0])
    return jax.tree.map(lambda *parts: np.stack(parts, -1), *states[1:])


def test_later_data_change_nothing_earlier(chart):
    data, other = table(), table(1)
    changed = jax.tree.map(lambda a, b: np.where(np.arange(PERIODS) < 25, a, b), data, other)
    first, second = run(chart, data), run(chart, changed)
    jax.tree.map(np.testing.assert_array_equal, *during((first, second), slice(5)))
    assert (first.statistic[5:] != second.statistic[5:]).all()


def test_the_monitor_is_the_chart_and_sees_no_later_period_either():
    counts, population, _ = table()
    bases = splines(CELLS, (3, 1))
    trace = jax.jit(lambda y: ps.online_monitor(bases, drift=0.5).trace(y, population, BASELINE))
    trace, whole = trace(np.where(np.arange(PERIODS) < 25, counts, 3 * counts)), trace(counts)
    jax.tree.map(np.testing.assert_array_equal, *during((trace, whole), slice(5)))
    states = run(ps.online_chart(bases), (counts, population))
    np.testing.assert_allclose(whole.expected, states.expected)
    np.testing.assert_allclose(ps.cusum(whole.statistic, 0.5), states.cusum, atol=1e-9)


def test_the_forecast_is_that_of_a_dense_discounted_fit_of_the_past(chart):
    counts, population, (weather,) = data = table()
    counts[2, 1, 22] = 5000
    states, x = run(chart, data), design(CELLS, BASES)
    rows = [np.c_[x, np.full(len(x), value)] for value in weather]
    past, y = np.concatenate(rows[:-1]), counts[..., :-1].reshape(44, -1).T.ravel()
    n = np.broadcast_to(population, counts.shape)[..., :-1].reshape(44, -1).T.ravel()
    age = np.repeat(0.95 ** np.arange(PERIODS - 1)[::-1], 44) * ~np.isnan(y)
    penalty, theta = np.pad(quadratic((11, 3), ROUGHNESS), (0, 1)), np.r_[np.full(33, -2.0), 0.1]
    for _ in range(30):
        mean = n * np.exp(past @ theta)
        share = 1 / (1 + DISPERSION * mean)
        bound = 2.5 * np.sqrt(mean * share) + 2 - share
        slope = age * np.clip(np.nan_to_num(mean - y) * share, -bound, bound)
        hessian = past.T * (age * mean * share) @ past + penalty
        theta -= np.linalg.solve(hessian, slope @ past + penalty @ theta)
    error = np.log(states.expected[..., -1] / population[..., -1]).ravel() - rows[-1] @ theta
    standard_error = np.sqrt(np.einsum("ij,jk,ik->i", rows[-1], np.linalg.inv(hessian), rows[-1]))
    assert np.abs(error / standard_error).max() < 0.3

    # The first score is Pearson's residual, with the forecast's own error in its variance.
    mean = states.expected[..., 0]
    pearson = (counts[..., BASELINE] - mean) / np.sqrt(mean + DISPERSION * mean**2)
    ratio = (states.score[..., 0] / pearson)[~np.isnan(pearson)]
    assert (
        0.9 < ratio.min() < ratio.max() < 1 and not states.score[np.isnan(counts[..., 20:])].any()
    )


def test_a_rise_and_a_fall_are_found_and_a_restart_forgets_them(chart):
    data = table()
    data[0][7, 2, 24], data[0][1, 0, 24] = 400, 0
    states = run(chart, data)
    assert states.cusum[:4].max() < 5 < 20 < states.cusum[4]
    assert states.hotspot[..., 4].argmax() == 7 * 4 + 2 and states.score[..., 4].argmin() == 4
    restarted = during(states, 4).restarted()
    assert chart.step(restarted, during(data, 25))[1] < 5 < states.cusum[5]


def test_a_new_series_an_empty_one_and_a_missing_period(chart):
    counts, _, _ = data = table()
    counts[0, :, :23], counts[5, :, :27], counts[..., 25] = np.nan, 0, np.nan
    counts[0] *= 5
    states = run(chart, data)
    assert not states.score[0, :, :4].any() and states.score[0, :, 4].any()
    assert states.statistic[5] == 0 and np.isfinite(states.expected).all()
    assert states.score[5, :, 7].max() > 10


@pytest.mark.parametrize(
    ("mean", "dispersion", "cells"),
    [(0.05, 1e-9, 500), (2.3, 1e-9, 500), (50.0, 0.3, 500), (50.0, 1e-9, 20)],
)
def test_the_statistics_moments_are_those_of_a_simulation(mean, dispersion, cells):
    weights, lambdas = 0.6 ** np.arange(8), np.array([2.0, 1.0, 0.5])
    weights /= np.linalg.norm(weights)
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    score = (law.rvs((500, cells, 8), random_state=0) - mean) @ weights / law.std()
    hot = np.maximum(score - lambdas[:, None, None], 0)
    drawn = (hot * score).sum(-1) / np.sqrt((hot**2).sum(-1) + 1e-30)
    shape = (np.full(cells, law.stats(name) * sum(weights**k)) for name, k in (("s", 3), ("k", 4)))
    moments = cell_moments(jnp.array(lambdas), (1,))
    centre, spread = jax.jit(mean_and_spread)(moments, *shape, np.ones(cells, bool))
    assert (np.abs(drawn.mean(1) - centre[0]) < 0.35 * drawn.std(1)).all()
    np.testing.assert_allclose(spread[0], drawn.std(1), rtol=0.3)


@pytest.mark.slow
def test_derivatives_under_vmap():
    data = table()

    def statistic(step):
        options = {
            "discount": 0.9 + step,
            "smoothing": 0.4 + step,
            "lambdas": jnp.array([0.51, 1.01]) + step,
        }
        monitor = ps.online_monitor(splines(CELLS, (3, 1)), dispersion=0.01 + step, **options)
        return monitor.trace(data[0][..., :6] + step + 1, data[1][..., :6], 3).statistic.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(statistic)))(np.array([0, 1e-7, -1e-7]))
    assert slopes[0] == pytest.approx(float(values[1] - values[2]) / 2e-7, rel=1e-4)


def test_a_state_can_be_serialised_and_no_array_is_as_large_as_the_design(chart):
    state = chart.init(during(table(), slice(BASELINE)))
    exported = jax.export.export(jax.jit(lambda state: state))(state)
    assert jax.export.deserialize(exported.serialize()).out_tree == jax.tree.structure(state)

    large = ps.online_chart(splines((3000, 100), (10, 8)))
    counts = jax.ShapeDtypeStruct((3000, 100, 2), float)
    step = jax.make_jaxpr(lambda counts: large.step(large.init(counts), counts[..., 0]))(counts)
    assert max(array_sizes(step.jaxpr)) <= 3 * 3000 * 100  # The lambdas, against 80 columns.


def test_bad_data_are_named(chart):
    data = table()
    state, (counts, population, weather) = (
        chart.init(during(data, slice(BASELINE))),
        during(data, 20),
    )
    for period, message in [
        ((-counts, population, weather), "negative"),
        ((counts, population, [np.nan * weather[0]]), r"covariates\[0\] is missing"),
        ((counts, population), "0 covariates, but the baseline's had"),
        ((counts[..., None], population, weather), "none for time"),
        ((counts[:5], population[:5], weather), r"roughness\[0\] has 11 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            chart.step(state, period)
    with pytest.raises(ValueError, match="needs a baseline"):
        chart.init(None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": BASES[1]}, "a basis for each mode but time"),
        ({"roughness": ROUGHNESS[:1]}, "roughness needs a tuple of 2"),
        ({"roughness": (None, np.eye(4))}, r"roughness\[1\] must have shape \(3, 3\)"),
        ({"roughness": (-ROUGHNESS[0], None)}, "semidefinite"),
        ({"lambdas": [40.0]}, "at most 4"),
        ({"discount": 0}, "discount"),
        ({"smoothing": 1.5}, "smoothing"),
        ({"dispersion": -1}, "dispersion"),
        ({"direction": "sideways"}, "direction"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ps.online_chart(**{"background": BASES} | MODEL | options)
