"""Each method against a case worked by hand, or against independent dense code."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from posstend_jax.study import (
    STATES,
    dbs_pca_monitor,
    nearest_zones,
    nmc_scan_monitor,
    state_zones,
    t2_monitor,
    yps_ssd_monitor,
    zq_lasso_monitor,
)
from posstend_jax.study.comparisons.dbs_pca import pca_distances
from posstend_jax.study.comparisons.nmc_scan import log_marginal
from posstend_jax.study.comparisons.residuals import gaussian_moments, standardise
from posstend_jax.study.comparisons.t2 import hotelling
from posstend_jax.study.comparisons.yps_ssd import smooth_part, sparse_test, spline_spans
from posstend_jax.study.comparisons.zq_lasso import ewma, lasso_tests

standardise = jax.jit(standardise, static_argnums=2)
ZONES = nearest_zones(np.arange(12.0)[:, None] ** 1.1, largest=3)
MONITORS = {
    "nmc-scan": nmc_scan_monitor(ZONES),
    "yps-ssd": yps_ssd_monitor(),
    "zq-lasso": zq_lasso_monitor(),
    "dbs-pca": dbs_pca_monitor(),
    "t2": t2_monitor(),
}


def test_residuals_by_hand():
    # The rate is 32/8 = 4. Period 5 expects 16, and the rate's error adds 4/8 to its variance.
    found = standardise(np.array([[4.0, 8, 8, 12, 28]]), np.array([1.0, 2, 2, 3, 4]), 4)
    np.testing.assert_allclose(found.expected, [[4, 8, 8, 12, 16]])
    np.testing.assert_allclose(found.score, [[0, 0, 0, 0, 12 / np.sqrt(24)]], atol=1e-12)


@pytest.mark.parametrize("dispersion", [1, 6])
def test_residuals_and_their_average_have_unit_variance_as_the_population_grows(dispersion):
    population = np.linspace(50, 200, 30)
    counts = dispersion * np.random.default_rng(0).poisson(population, (5000, 30))
    residuals = standardise(counts, population, 12)
    # The variance of 5,000 normals has a standard error of 0.02.
    np.testing.assert_allclose(np.var(residuals.score, axis=0), 1, atol=0.08)
    np.testing.assert_allclose(np.var(ewma(residuals, 12, 0.2), axis=0), 1, atol=0.08)


def test_gaussian_moments_of_a_chi_square():
    mean, sd = gaussian_moments(lambda x: (x**2).sum(), 50)
    assert (float(mean), float(sd)) == pytest.approx((50, 10), abs=0.3)


@pytest.mark.parametrize(("series", "baseline"), [(3, 40), (30, 8)])
def test_t2_matches_dense_ledoit_wolf(series, baseline):
    rng = np.random.default_rng(1)
    score = rng.normal(size=(series, baseline + 4)) + rng.normal(size=(1, baseline + 4))
    past, new = score[:, :baseline], score[:, baseline:]
    sample = past @ past.T / baseline
    target = np.eye(series) * np.trace(sample) / series
    noise = sum(((np.outer(x, x) - sample) ** 2).sum() for x in past.T) / baseline**2
    weight = noise / ((sample - target) ** 2).sum()
    assert 0 < weight < 1
    dense = (new * np.linalg.solve(weight * target + (1 - weight) * sample, new)).sum(axis=0)
    np.testing.assert_allclose(jax.jit(hotelling, static_argnums=1)(score, baseline), dense)


def test_pca_by_hand():
    # The baseline has variances 9, 1 and 0 along the axes. The new point is (6, 2, 3).
    score = jnp.array([[3.0, 3, -3, -3, 6], [1, -1, 1, -1, 2], [0, 0, 0, 0, 3]])
    within, outside = jax.jit(pca_distances, static_argnums=1)(score, 4, 1)
    point = stats.chi2.ppf(0.99, 1)
    np.testing.assert_allclose([within[0], outside[0]], [36 / 9 / point, 13 / point], rtol=0.01)


def test_lasso_tests_by_hand():
    # One cell: u**2 = 16. Two: the penalty is 2**2, so m = (4 - 4/4, 3 - 4/3). None: sum(u+**2).
    average = jnp.array([2.0, -9, 4, 0, 3, 1, -1, -2])
    two = (4 * 3 + 3 * 5 / 3) ** 2 / (3**2 + (5 / 3) ** 2)
    np.testing.assert_allclose(jax.jit(lasso_tests)(average), [16, two, 30])


def test_the_smooth_part_is_the_huber_regression_on_a_dense_design():
    rng = np.random.default_rng(2)
    score = rng.normal(size=(12, 9)) + np.linspace(0, 3, 9) + 20 * (rng.random((12, 9)) < 0.1)
    observed = rng.random(score.shape) > 0.05
    bases = spline_spans(score.shape, np.dtype(float))
    design = np.kron(*bases)[observed.ravel()]
    best = optimize.least_squares(
        lambda core: design @ core - score[observed], np.zeros(20), loss="huber", f_scale=1.5
    )
    core, converged = jax.jit(smooth_part)(score, observed, bases, 1.5, np.zeros((5, 4)))
    assert converged
    assert np.sqrt(np.mean((design @ (np.ravel(core) - best.x)) ** 2)) < 0.02


def test_the_sparse_test_by_hand():
    rest = jnp.array([[4.0, 0.5], [5.0, -7.0], [-6.0, 1.0]])  # a = (3, 4, 0), and then nothing
    np.testing.assert_allclose(sparse_test(rest, 1.0), [(12 + 20) / 5, 0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_marginal_likelihood_is_negative_binomial_over_poisson(dtype):
    count, expected, shape, rate = np.array(
        [(0, 0.3, 2, 2), (7, 3, 5, 2.5), (60, 50, 900, 600), (1_002_000, 1e6, 1e7, 1e7)]
    ).T
    exact = stats.nbinom.logpmf(count, shape, rate / (rate + expected))
    exact -= stats.poisson.logpmf(count, expected)
    found = jax.jit(log_marginal)(*(x.astype(dtype) for x in (count, expected, shape, rate)))
    np.testing.assert_allclose(found, exact, atol=2e-4)


def test_the_scans_posterior_matches_an_enumeration_of_hypotheses():
    zones = np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1]], bool)
    counts = np.tile([[10.0], [20.0], [30.0]], 6)
    counts[:, 4:] = [[13, 19], [25, 33], [28, 31]]
    expected = counts[:, 0]

    def marginal(members, duration, factor):
        # A baseline without variation leaves q the variance of its mean: 1 / (4 * expected).
        c, b = counts[members, 6 - duration :].sum(), duration * expected[members].sum()
        rate = 4 * expected[members].sum()
        shape = factor * rate
        gammas = special.gammaln(shape + c) - special.gammaln(shape)
        return gammas + shape * np.log(rate) - (shape + c) * np.log(rate + b)

    hypotheses = list(itertools.product(zones, (1, 2), (1.25, 1.5, 2, 3)))
    everywhere = np.ones(3, bool)
    odds = np.exp(
        [
            marginal(z, d, m) + marginal(~z, d, 1) - marginal(everywhere, d, 1)
            for z, d, m in hypotheses
        ]
    )
    odds *= 0.02 / 0.98 / len(hypotheses)
    inside = odds @ np.array([zone for zone, _, _ in hypotheses]) / (1 + odds.sum())
    trace = jax.jit(nmc_scan_monitor(zones).trace, static_argnums=2)(counts, 1.0, 4)
    assert trace.statistic[-1] == pytest.approx(np.log(odds.sum()), abs=1e-4)
    np.testing.assert_allclose(trace.evidence[:, -1], np.log(inside), atol=1e-4)


@pytest.mark.parametrize("name", MONITORS)
def test_each_monitor_sees_a_rise_in_awkward_float32_counts(name):
    rng = np.random.default_rng(3)
    population = np.geomspace(20, 1e5, 12)[:, None, None] * np.linspace(1, 2, 20)
    counts = rng.poisson(population * np.array([0.3, 1.0])[:, None]).astype(np.float32)
    counts[4, 1, 17] *= 2
    counts[0, 0], counts[1, 0, :12], counts[7, :, 14] = 0, np.nan, np.nan
    run = jax.jit(MONITORS[name].trace, static_argnums=2)
    with jax.enable_x64(False):
        trace = jax.device_get(run(counts, population, 12))
        empty = run(np.zeros_like(counts), population, 12)
    assert trace.statistic.argmax() == 5 and np.isfinite(trace.statistic).all()
    assert np.isfinite(empty.statistic).all()
    if name == "nmc-scan":
        assert special.expit(trace.statistic[:5]).max() < 0.05  # the posterior, on null data
    if name in ("dbs-pca", "t2"):
        assert trace.evidence is None
    else:
        assert np.unravel_index(trace.evidence[..., 5].argmax(), (12, 2)) == (4, 1)


def test_state_zones_join_neighbours():
    zones = [{STATES[i] for i in np.flatnonzero(zone)} for zone in state_zones()]
    assert {"Oregon", "Washington"} in zones and {"New Hampshire", "Vermont"} in zones
    assert all({state} in zones for state in STATES)
    assert not any({"Maine", "Florida"} <= zone for zone in zones)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zq_lasso_monitor(smoothing=0), "smoothing"),
        (lambda: dbs_pca_monitor(components=0), "components"),
        (lambda: nmc_scan_monitor([[True], [False]]), "Zone 1 holds no"),
        (lambda: nmc_scan_monitor([[0, 3]]), "boolean"),
        (
            lambda: jax.jit(MONITORS["nmc-scan"].trace, static_argnums=2)(np.ones((3, 6)), 1, 4),
            "12 col",
        ),
        (lambda: state_zones(["Ontario"]), "Ontario"),
        (lambda: nearest_zones([[np.nan]]), "finite"),
        (lambda: standardise(np.ones((3, 6)), 1, 6), "1 after it"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
