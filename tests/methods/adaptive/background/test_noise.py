"""The noise that the whole filter learns from counts whose noise is known."""

import jax
import numpy as np
import pytest

from posstend_jax.methods.adaptive.background.filter import predict
from posstend_jax.methods.adaptive.config import make_config
from posstend_jax.methods.adaptive.host import Host
from posstend_jax.tensor.counts import check_counts

SHAPE = (200, 4, 20)
MEAN = np.geomspace(5, 500, 20) * np.ones(SHAPE)


def learned(mean):
    data = check_counts(np.random.default_rng(1).poisson(mean).T, None)
    host = Host(data.first(100), make_config(None, "up", None, "float32"), None, None, False)
    host.learn(None, calibrating=False)
    list(host.assess(data.during(slice(100, None))))
    return jax.jit(predict)(host.config, host.state.filter).noise


def test_each_category_has_its_own_dispersion():
    linear, quadratic = np.array([[0, 4, 0, 2], [0, 0, 0.1, 0.02]])[..., None]
    extra = linear + quadratic * MEAN + 1e-9
    noise = learned(np.random.default_rng(0).gamma(MEAN / extra, extra))
    # A variance from 4,000 errors is good to 2.5%, and its value at either end to twice that.
    np.testing.assert_allclose(noise.pooled_index(MEAN[0]), 1 + extra[0], rtol=0.2)
    assert noise.tail_inverse_df < 0.1 and (noise.step_variance < 0.01**2).all()


def test_a_series_that_is_noisier_than_its_category_has_its_own_factor():
    extra = np.where(np.arange(20) == 7, 9, 1e-9)
    spread = learned(np.random.default_rng(0).gamma(MEAN / extra, extra)).dispersion_index(MEAN[0])
    assert spread[:, 7].mean() == pytest.approx(10, rel=0.25) and np.median(spread) < 1.25


def test_a_rate_can_have_a_heavy_tail():
    assert (
        learned(MEAN * np.exp(0.15 * np.random.default_rng(0).standard_t(4, SHAPE))).tail_inverse_df
        > 0.15
    )


def test_drift_is_learned_and_epidemics_are_not():
    walk = np.random.default_rng(0).normal(0, 0.03, SHAPE).cumsum(0)
    np.testing.assert_allclose(learned(MEAN * np.exp(walk)).step_variance ** 0.5, 0.03, rtol=0.3)
    raised = MEAN.copy()
    for location, start in enumerate(range(5, 185, 18)):
        raised[start : start + 10, :, 2 * location] *= 1.4 ** np.arange(1, 11)[:, None]
    noise = learned(raised)
    assert (noise.step_variance < 0.01**2).all() and np.median(
        noise.dispersion_index(MEAN[0])
    ) < 1.25


def test_serial_correlation_is_learned_where_there_is_some():
    steps = np.random.default_rng(0).normal(0, 0.12, SHAPE)
    memory = np.array([0, 0, 0.85, 0.85])[:, None]
    for period in range(1, len(steps)):
        steps[period] += memory * steps[period - 1]
    persistent = learned(MEAN * np.exp(steps)).persistent.ravel()
    assert (persistent[:2] < 0.15).all() and (persistent[2:] > 0.6).all()


def test_dropped_reports_are_gaps_and_no_dispersion():
    noise = learned(MEAN * (np.random.default_rng(0).random(SHAPE) > 0.3))
    assert np.median(noise.dispersion_index(MEAN[0])) < 1.25
    assert np.median(noise.gap_onset) == pytest.approx(0.3, abs=0.05)
