import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from posstend_jax.charts.cusum import cusum
from posstend_jax.decomposition import decompose
from posstend_jax.methods.paper.calibration import calibrated_statistic
from posstend_jax.methods.paper.evidence import built_up_evidence
from posstend_jax.methods.paper.monitor import directional_statistic, paper_monitor
from posstend_jax.methods.paper.standardising import in_control_scale, standardise_held_out
from posstend_jax.methods.paper.statistic import default_background, fit_model, make_model
from posstend_jax.simulation.run_lengths import find_limit, run_lengths
from posstend_jax.simulation.samplers import sample_negative_binomial, sample_poisson
from posstend_jax.tensor.bases import bspline_basis

SHAPE, BASELINE = (20, 40), 15
POPULATION = np.repeat(np.random.default_rng(0).uniform(50, 200, (20, 1)), 40, axis=1)
FLAT = 0.2 * POPULATION
RAISED = FLAT * np.where((np.arange(20)[:, None] == 7) & (np.arange(40) >= BASELINE), 2.5, 1)


def poisson(mean, key):
    return sample_poisson(key, mean), POPULATION


def draw(mean, seed=0):
    return np.random.default_rng(seed).poisson(mean).astype(float)


def alarms(run):
    return np.asarray(cusum(run.statistic, 0.5, limit=run.limit)) > run.limit


def test_directional_statistic_by_hand():
    effect = np.array([[3.0, 0.0], [4.0, -1.0], [-2.0, 0.0], [9.0, 0.0]])
    residual = np.array([[5.0, 1.0], [10.0, -2.0], [-7.0, 1.0], [np.nan, 0.0]])
    assert directional_statistic(effect, residual).tolist() == [11, 0]
    assert directional_statistic(effect, residual, direction="down").tolist() == [7, 2]
    gradient = jax.grad(lambda h, r: directional_statistic(h, r).sum(), (0, 1))(effect, residual)
    assert np.isfinite(gradient[0]).all()
    np.testing.assert_allclose(gradient[1], [[0.6, 0], [0.8, 0], [0, 0], [0, 0]])


def test_pearson_and_two_sided_statistics_match_dense_numpy():
    counts, bases = draw(RAISED), default_background(SHAPE)
    counts[3, 20] = np.nan
    model = make_model(SHAPE, [4.0], None, None, "pearson", "both", None)
    statistic = jax.jit(fit_model)(model, counts, POPULATION).statistic
    fit = decompose(counts, POPULATION, [4.0], bases)
    mean = POPULATION * np.exp(bases[0] @ fit.background_core[0] @ bases[1].T)
    residual = np.nan_to_num((counts - mean) / np.sqrt(mean))
    for side, part in enumerate((np.maximum, np.minimum)):
        h = part(fit.hotspot_core[0], 0)
        wanted = (h * residual).sum(0) / np.maximum(np.linalg.norm(h, axis=0), 1e-300)
        np.testing.assert_allclose(statistic[side, 0], wanted, rtol=1e-6)


def test_the_continuous_statistic_has_no_jump_where_a_hot_spot_appears():
    counts = np.full(SHAPE, 20.0)
    counts[3, 7] = 40
    flat = (np.ones((20, 1)), np.ones((40, 1)))
    model = make_model(SHAPE, [20.1, 19.9, 5.0], flat, None, "raw", "up", None)
    exact, rounded = (
        fit_model(replace(model, continuous=choice), counts, 1.0).statistic[0, :, 7]
        for choice in (False, True)
    )
    np.testing.assert_allclose(exact, [0, 20, 20], atol=0.1)
    np.testing.assert_allclose(rounded, [0, 1.5, 20], atol=0.2)


def test_held_out_standardisation_is_that_of_the_other_replicates():
    paths = np.random.default_rng(0).gamma(3, size=(12, 2, 3, 5))
    scale = in_control_scale(paths[1:], np)
    wanted = ((paths[0] - scale.mean) / scale.sd).max(axis=(0, 1))
    np.testing.assert_allclose(standardise_held_out(paths, np)[0], wanted)


def test_a_lambda_that_finds_nothing_has_a_finite_scale():
    paths = np.zeros((12, 1, 2, 2))
    paths[:, 0, 0, 0] = np.arange(12)
    assert (in_control_scale(paths, np).sd > 0).all()
    assert np.isfinite(standardise_held_out(paths, np)).all()


def test_evidence_builds_up_only_while_it_is_carried():
    counts = np.array([[9.0, 7.0, 0.0, np.nan]])
    carried = np.array([True, False, False, False])
    evidence = built_up_evidence(counts, np.full((1, 4), 4.0), carried, "up")
    deviance = [9 * np.log(9 / 4) - 5, 16 * np.log(2) - 8, 4, 0]
    wanted = np.sqrt(2 * np.array(deviance)) * [1, 1, -1, 0]
    np.testing.assert_allclose(evidence[0], wanted, atol=1e-8)


@pytest.mark.parametrize("shape", [(1, 5), (2, 3, 6), (49, 10, 26), (6, 6, 6, 6, 6, 9)])
def test_default_bases_fit_any_shape(shape):
    bases = default_background(shape)
    assert np.prod([b.shape[1] for b in bases]) <= 320
    assert [np.linalg.matrix_rank(b) for b in bases] == [b.shape[1] for b in bases]


@pytest.fixture(scope="module")
def monitor():
    return paper_monitor(Partial(poisson, FLAT), baseline=BASELINE)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This ARL0 may be far")
def test_monitor_holds_its_arl0_and_finds_the_raised_cell(monitor):
    null = Partial(poisson, FLAT)
    limit = find_limit(null, monitor, 50, baseline=BASELINE)
    fresh = run_lengths(
        null, monitor, limit, baseline=BASELINE, in_control=True, replicates=2500, seed=1
    )
    assert abs(fresh.mean - 50) < 3 * 2**0.5 * fresh.standard_error

    def strongest(key, trace, period):
        return trace.evidence[:, period].argmax(), trace.expected[:, period].sum()

    found = run_lengths(
        Partial(poisson, RAISED), monitor, limit, baseline=BASELINE, summarise=strongest
    )
    assert found.mean < 1.5
    assert (found.summary[0] == 7).mean() > 0.98
    assert found.summary[1].mean() == pytest.approx(FLAT[:, 0].sum(), rel=0.04)


def test_monitor_names_a_wrong_baseline(monitor):
    with pytest.raises(ValueError, match="standardised for 25 periods"):
        monitor.trace(FLAT, POPULATION, 10)


@pytest.mark.slow
def test_calibration_holds_arl0_under_a_trend_that_starts_after_the_baseline():
    mean = FLAT * np.exp(bspline_basis(40, 4) @ np.array([0, 0, 0, 0.5]))[None, :]
    counts = [
        alarms(
            calibrated_statistic(draw(mean, seed), POPULATION, BASELINE, arl0=10, seed=seed)
        ).sum()
        for seed in range(40)
    ]
    assert abs(np.mean(counts) - 25 / 10) < 3 * np.std(counts) / 40**0.5 < 0.8


def test_a_large_hot_spot_does_not_set_its_own_limit():
    counts = draw(FLAT)
    counts[2, 5] = counts[9, 30] = np.nan
    quiet = calibrated_statistic(counts, POPULATION, BASELINE)
    counts[4, 25:28] *= 200
    run = calibrated_statistic(counts, POPULATION, BASELINE)
    assert run.limit == pytest.approx(quiet.limit, rel=0.05)
    np.testing.assert_allclose(run.expected, quiet.expected, rtol=0.03)
    assert alarms(run)[25:28].all() and not run.statistic[:BASELINE].any()
    assert run.evidence[:, 25].argmax() == 4 and run.since[26] == 26
    assert run.effect[4, 25] == pytest.approx(np.log(counts[4, 25] / FLAT[4, 25]), abs=0.1)
    assert run.warnings == () and json.loads(json.dumps(run.settings)) == run.settings


def test_default_lambdas_follow_the_scale_and_overdispersion_is_reported():
    small, large = (
        calibrated_statistic(k * draw(FLAT), POPULATION, BASELINE, arl0=5, published=True)
        for k in (1, 100)
    )
    np.testing.assert_allclose(
        large.settings["lambdas"], 10 * np.array(small.settings["lambdas"]), rtol=1e-4
    )
    assert "times as much" in large.warnings[0]


@pytest.mark.parametrize("mean", [0.0, 0.01])
def test_calibration_on_almost_no_cases(mean):
    run = calibrated_statistic(draw(np.full(SHAPE, mean)), POPULATION, BASELINE, arl0=20)
    assert np.isfinite([run.expected, run.effect, run.evidence]).all()
    assert alarms(run).sum() <= (4 if mean else 0)


def test_cases_after_a_baseline_of_zeros_alarm():
    counts = np.zeros(SHAPE)
    counts[4, 30:] = 30
    assert alarms(calibrated_statistic(counts, POPULATION, BASELINE, arl0=5))[30:].all()


def test_an_excluded_outbreak_is_judged_and_teaches_nothing():
    exclude = (np.arange(20) < 8)[:, None] & (np.arange(40) >= 32)
    runs = [
        calibrated_statistic(
            draw(FLAT) + size * exclude, POPULATION, BASELINE, arl0=5, exclude=exclude
        )
        for size in (15, 300)
    ]
    assert runs[0].limit == runs[1].limit and np.array_equal(runs[0].expected, runs[1].expected)
    np.testing.assert_allclose(runs[0].expected, FLAT, rtol=0.15)
    assert alarms(runs[0])[32:].all() and (runs[1].effect[exclude] > 1).all()


def test_calibration_finds_a_fall_in_an_order_4_tensor_with_short_modes():
    mean = np.full((12, 2, 1, 9), 200.0)
    mean[5, 1, 0, 7] = 80
    run = calibrated_statistic(draw(mean), np.ones_like(mean), 5, arl0=10, direction="down")
    assert run.statistic.argmax() == 7 and alarms(run)[7]
    assert run.evidence.argmax() == mean.argmin() == run.effect.argmin()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lambdas": [1, 0]}, "positive"),
        ({"lambdas": []}, "flat list"),
        ({"residual": "deviance"}, "residual"),
        ({"direction": "left"}, "direction"),
        ({"background": (jnp.ones((3, 1)), None)}, "20 rows"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        calibrated_statistic(FLAT, POPULATION, BASELINE, **options)


@pytest.mark.slow
def test_the_monitor_is_the_same_under_jit_and_differentiable_through_its_standardisation():
    counts = draw(RAISED)

    def total(lam):
        built = paper_monitor(Partial(poisson, FLAT), baseline=BASELINE, lambdas=lam, replicates=10)
        return built.trace(counts, POPULATION, BASELINE).statistic.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(3.0)
    np.testing.assert_allclose(value, total(3.0), rtol=1e-6)
    np.testing.assert_allclose(slope, (total(3.00001) - total(2.99999)) / 2e-5, rtol=0.02)


def overdispersed_table(key):
    mean = jnp.full((6, 12), 200.0)
    return sample_negative_binomial(key, mean, 0.1), jnp.ones(())


@pytest.mark.usefixtures("quick_compilation")
def test_the_monitor_allows_for_a_dispersion():
    level = (np.ones((6, 1)), np.ones((12, 1)))
    options = {"baseline": 8, "background": level, "replicates": 50}
    monitor = paper_monitor(overdispersed_table, dispersion=0.1, **options)
    counts = np.array(overdispersed_table(jax.random.key(1))[0], float)
    counts[2, 8] = 800
    trace = monitor.trace(counts, 1.0, 8)
    mean = float(trace.expected[2, 0])
    law = 10 * np.log((800 + 10) / (mean + 10))
    deviance = 2 * (800 * np.log(800 * (mean + 10) / (mean * 810)) - law)
    assert trace.statistic[0] > 3 and trace.evidence[2, 0] == pytest.approx(deviance**0.5)
    assert (
        np.abs(np.delete(trace.evidence[:, 0], 2)).max() < 3
    )  # Poisson's would be 4.6 times as wide.
    for wrong, message in ((-0.1, "at least 0"), (np.ones(6), "does not broadcast")):
        with pytest.raises(ValueError, match=message):
            paper_monitor(overdispersed_table, dispersion=wrong, **options)
