import jax
import jax.numpy as jnp
import numpy as np
import pytest

from posstend_jax.methods.adaptive.background import levels
from posstend_jax.methods.adaptive.config import Constants

C = Constants()


@jax.jit
def fitted(counts, frequencies):
    """Poisson counts (time, category, location) through the filter, from a level of their mean."""

    def one(state, row):
        own = levels.predict(state, levels.regressors(C, row[0], frequencies))
        mean = jnp.exp(own.log_rate)
        return levels.update(state, own, row[1] / mean, mean), mean

    vague = levels.vague(C, 3 + 2 * len(frequencies), jnp.ones(counts.shape[1:], bool))
    start = levels.independent(jnp.log(counts.mean(0) + 0.5), vague)
    return jax.lax.scan(one, start, (jnp.arange(len(counts)) - len(counts) / 2, counts))


def totals(counts):
    return np.stack([counts.sum(0), np.full(counts.shape[1:], len(counts))])


def test_one_count_gives_the_mean_of_the_gamma_posterior():
    state = levels.independent(
        jnp.log(jnp.array([[2.0, 2.0]])), levels.vague(C, 3, np.ones((1, 2)))
    )
    own = levels.predict(state, jnp.array([1.0, 1.0, 0.0]))
    after = levels.update(state, own, jnp.array([[0.0, 7.0]]) / 2, jnp.full((1, 2), 2.0))
    shape = 1 / C.level_variance
    np.testing.assert_allclose(
        np.exp(after.mean[0, 0]), (shape + np.array([0, 7])) / (shape / 2 + 1), rtol=1e-3
    )


def test_a_slope_and_a_season_are_learned():
    time = np.arange(300)[:, None, None]
    mean = 200 * np.exp(0.002 * time + 0.4 * np.cos(2 * np.pi * time / 12 + 1)) * np.ones((1, 50))
    counts = np.random.default_rng(0).poisson(mean).astype(float)
    forecasts = fitted(counts, jnp.array([1 / 12]))[1]
    assert np.abs(np.log(forecasts / mean))[-50:].mean() < 0.015


@pytest.mark.parametrize("between", [0, 0.09])
def test_the_variance_between_series_is_found_and_an_outlier_stays_near_its_own_level(between):
    rng = np.random.default_rng(0)
    mean = 10 * (1 + between**0.5 * rng.choice([-1, 1], (1, 400)))
    mean[0, 0] = 0 if between == 0 else mean[0, 0]
    counts = rng.poisson(mean, (30, 1, 400)).astype(float)
    state = fitted(counts, jnp.zeros(0))[0]
    prior = levels.pooled_prior(C, state, totals(counts))
    assert np.median(prior.covariance[0, 0]) == pytest.approx(between, abs=0.012)
    if between == 0:
        start = prior.mean[0, 0, 0] - state.mean[0, 0, 0]
        assert start == pytest.approx(C.outlier * state.covariance[0, 0, 0, 0] ** 0.5)
        assert np.exp(prior.mean[0, 0, 0]) < 1 and prior.covariance[0, 0, 0, 0] > 0.5
        np.testing.assert_allclose(np.median(np.exp(prior.mean[0])), 10, rtol=0.02)


def test_a_rare_series_with_no_case_yet_starts_from_the_others():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 0.05, (1, 400)), (30, 1, 400)).astype(float)
    state = levels.independent(
        jnp.log((counts.sum(0) + 0.5) / 30), np.stack([1 / (counts.sum(0) + 2)] * 3)
    )
    prior = levels.pooled_prior(C, state, totals(counts))
    none = np.exp(prior.mean[0])[counts.sum(0) == 0]
    assert len(none) > 20 and 0.05 < none.min() == none.max() < 0.15
