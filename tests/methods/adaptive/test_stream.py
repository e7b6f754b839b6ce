from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import posstend_jax as ps
from bench.simulated import overdispersed

pytestmark = pytest.mark.usefixtures("quick_calibration")


@pytest.fixture(scope="module")
def counts():
    counts = overdispersed(0, (20, 4, 70))
    counts[3, 1, 50:53] *= 5
    counts[5, 0, 45] = np.nan
    return counts


@pytest.fixture(scope="module")
def state(counts):
    return ps.init_calibrated(counts[..., :40], arl0=20)


def test_a_stream_gives_what_detect_gives_from_a_state_of_fixed_size(counts, state):
    result, first = ps.detect(counts, baseline=40, arl0=20), state
    assert result.alarm.any()
    for period in range(40, 70):
        state, reading = ps.step(state, counts[..., period])
        for name, value in reading._asdict().items():
            np.testing.assert_allclose(value, getattr(result, name)[..., period], 2e-3, 2e-3)
    assert jax.tree.map(jnp.shape, state) == jax.tree.map(jnp.shape, first)


def test_step_refuses_a_wrong_shape_and_does_not_hide_a_negative_count(counts, state):
    with pytest.raises(ValueError, match="20 locations and 4 categories"):
        ps.step(state, counts[:10, :, 40])
    bad = counts[..., 40].copy()
    bad[0, 0] = -1
    assert np.isnan(ps.step(state, bad)[1].cusum)


@pytest.mark.slow
def test_step_has_the_gradient_that_finite_differences_give(counts, state):
    state = jax.tree.map(lambda x: x.astype(float) if x.dtype == np.float32 else x, state)
    periods = jnp.asarray(counts[..., 44:47]).at[2, 2, 0].set(0).at[6, 3, 1].add(30)

    # Optimising this program's machine code takes far longer than running it three times.
    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    @jax.value_and_grad
    def total(scale):
        readings = jax.lax.scan(ps.step, state, jnp.moveaxis(periods * scale, -1, 0))[1]
        return (readings.statistic + readings.evidence.mean() + readings.expected.mean()).sum()

    scale = np.full(periods.shape, 1.01)
    direction = np.random.default_rng(0).normal(size=periods.shape) * ~np.isnan(periods)
    gradient = total(scale)[1]
    difference = (total(scale + 1e-7 * direction)[0] - total(scale - 1e-7 * direction)[0]) / 2e-7
    assert np.isfinite(gradient[~np.isnan(periods)]).all() and abs(difference) > 0.01
    assert np.nansum(gradient * direction) == pytest.approx(float(difference), rel=1e-3)


def test_step_keeps_the_last_population_that_it_was_given(counts):
    people = np.geomspace(1e3, 1e5, 20)[:, None]
    state = ps.init_calibrated(counts[..., :40], people[..., None], arl0=20)
    given, kept = (ps.step(state, counts[..., 40], *more)[1] for more in ([people], []))
    np.testing.assert_allclose(kept.expected, given.expected, rtol=1e-5)
    state, _ = ps.step(state, 2 * counts[..., 40], 2 * people)
    given, kept = (ps.step(state, 2 * counts[..., 41], *more)[1] for more in ([2 * people], []))
    np.testing.assert_allclose(kept.expected, given.expected, rtol=1e-5)


@pytest.mark.slow
def test_the_monitor_and_init_in_pure_jax_give_what_the_host_gives(counts):
    exclude = np.arange(70) == 20
    result = ps.detect(counts, baseline=40, season=None, exclude=exclude)
    monitor = ps.adaptive_monitor(season=None, exclude=exclude)
    trace = jax.jit(monitor.trace, static_argnums=2)(counts.astype(np.float32), np.float32(1), 40)
    np.testing.assert_allclose(
        trace.statistic - result.settings["centre"], result.statistic[40:], atol=0.02
    )
    np.testing.assert_allclose(trace.expected, result.expected[..., 40:], rtol=2e-3)
    state = ps.init(counts[..., :40].astype(np.float32), season=None, exclude=exclude[:40])
    reading = ps.step(state, counts[..., 40])[1]
    np.testing.assert_allclose(reading.evidence, result.evidence[..., 40], atol=0.01)
