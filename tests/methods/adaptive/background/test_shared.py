import jax
import jax.numpy as jnp
import numpy as np
import pytest

from posstend_jax.methods.adaptive.background import shared
from posstend_jax.methods.adaptive.config import Constants

C = Constants()
STEADY = shared.Forecast(jnp.zeros((1, 1)), jnp.full((1, 1), 1e-4))
MEAN = np.full((1, 12), 100.0)


@jax.jit
def condition(counts, prior=STEADY):
    return shared.condition(C, prior, counts, MEAN, jnp.ones_like, jnp.ones_like(MEAN))


def test_a_location_is_judged_against_the_others():
    counts, vague = MEAN * 1.2, STEADY._replace(variance=jnp.ones((1, 1)))
    counts[0, 0] = 2000
    ratio = condition(counts, vague).ratio[0]
    assert ratio[0] == pytest.approx(1.2, rel=1e-3) and ratio[1] < 1.25


@pytest.mark.parametrize("factor", [0.3, 3])
def test_a_steady_effect_jumps_when_every_location_does(factor):
    np.testing.assert_allclose(condition(MEAN * factor).ratio, factor, rtol=0.03)


@pytest.mark.parametrize("left", [0.1, 0.6])
def test_it_does_not_follow_a_fall_that_one_location_did_not_share(left):
    counts = MEAN * left
    counts[0, 0] = 100
    np.testing.assert_allclose(condition(counts).ratio, 1, rtol=0.05)
    assert shared.shortfall(STEADY, counts, MEAN, MEAN**0, MEAN**0) > 8


def test_one_location_that_falls_is_no_shortfall():
    counts = MEAN.copy()
    counts[0, 0] = 0
    assert shared.shortfall(STEADY, counts, MEAN, MEAN**0, MEAN**0) == 0


def test_each_category_gets_the_walk_that_it_shows():
    rng, walks = np.random.default_rng(0), np.array([0, 0, 0, 0.1])[:, None]
    effect = (walks * rng.normal(size=(100, 4, 1))).cumsum(0)

    def one(state, seen):
        prior = shared.predict(state)
        move = shared.Conditioned(
            seen, seen, 2500 * jnp.exp(seen), 2500 * jnp.exp(prior.mean), seen
        )
        return shared.update(C, state, prior, move, jnp.ones_like(seen)), prior.variance

    variances = jax.lax.scan(
        one, shared.begin(C, 4, float), effect + rng.normal(0, 0.02, effect.shape)
    )[1]
    assert (variances[-1, :3] < 1e-4).all() and variances[-1, 3, 0] == pytest.approx(0.01, rel=0.2)
