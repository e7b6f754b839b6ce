import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from posstend_jax.methods.adaptive.background import residuals
from posstend_jax.methods.adaptive.background.noise import Noise
from posstend_jax.methods.adaptive.config import Constants

COUNTS = jnp.array([[120.0, 200.0, 300.0, 3000.0]])
ONE = jnp.ones_like(COUNTS)


def lower_ends(linear=1.0, quadratic=0.0, tail=0.0, inverse_df=0.0):
    each = jnp.ones((1, 1))
    terms = linear * each, quadratic * each, ONE, 0 * ONE, inverse_df * each, jnp.array(tail)
    now = Noise(*terms, each, each, each, ONE, Constants())
    law = residuals.predictive(now, 100 * ONE, 0 * ONE, 0 * ONE)
    return np.array(residuals.normal_interval(COUNTS, COUNTS, law, now).ends[0, 0])


def test_a_known_variance_gives_the_negative_binomial_tail():
    exact = stats.norm.isf(stats.nbinom(20, 20 / 120).sf(COUNTS[0, :3] - 1))
    np.testing.assert_allclose(lower_ends(quadratic=0.05)[:3], exact, atol=0.025)


def test_an_estimated_variance_gives_students_tail():
    exact = stats.norm.isf(stats.t.sf(lower_ends(linear=9)[:3], 20))
    np.testing.assert_allclose(lower_ends(linear=9, inverse_df=1 / 20)[:3], exact, atol=0.03)


def test_the_heavy_tail_lies_in_the_rate_alone_and_cannot_hide_an_epidemic():
    np.testing.assert_allclose(lower_ends(linear=9, tail=1 / 3)[:3], lower_ends(linear=9)[:3])
    light, heavy = lower_ends(quadratic=0.05), lower_ends(quadratic=0.05, tail=1 / 3)
    assert heavy[2] < 3 < 5 < light[2] and heavy[3] > 4.5
    assert heavy[0] == pytest.approx(light[0], abs=0.1)
