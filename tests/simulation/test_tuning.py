import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import posstend_jax as ps
from posstend_jax.charts.monitor import Monitor, Trace
from posstend_jax.simulation.objective import delay_objective
from posstend_jax.simulation.run_lengths import run_lengths
from posstend_jax.simulation.tuning import tune

DIRECTION = np.array([0.8, 0.6, 0.0])


def normal(shift, key):
    return shift * DIRECTION[:, None] + jax.random.normal(key, (3, 40)), 1.0


NULL, SHIFTED = Partial(normal, 0.0), Partial(normal, 1.0)


def projection(weights, counts, population, baseline):
    return Trace(weights @ counts[:, baseline:] / jnp.linalg.norm(weights))


def build(settings):
    return Monitor(Partial(projection, settings["weights"]), settings["drift"])


BEST = {"weights": DIRECTION, "drift": 0.5}
POOR = {"weights": np.array([0.1, 0.3, 1.0]), "drift": 1.2}


def test_a_cold_objective_is_the_real_delay_at_that_arl0():
    # R's spc gives a limit of 2.224744 for an ARL0 of 50.
    real = run_lengths(SHIFTED, build(BEST), 2.224744, baseline=0, replicates=20_000)
    objective = delay_objective(build, NULL, SHIFTED, 50, baseline=0, temperature=0.02)
    keys = jax.random.split(jax.random.key(0), 40)
    delays = jax.jit(lambda: jax.lax.map(lambda key: objective(BEST, key), keys))()
    assert abs(delays.mean() - real.mean) < 3 * np.hypot(
        delays.std() / 40**0.5, real.standard_error
    )


def test_the_gradient_includes_the_move_of_the_limit():
    objective = delay_objective(build, NULL, SHIFTED, 50, baseline=0)
    at = jax.jit(jax.value_and_grad(lambda d: objective(BEST | {"drift": d}, jax.random.key(0))))
    np.testing.assert_allclose(at(1.0)[1], (at(1.01)[0] - at(0.99)[0]) / 0.02, rtol=0.02)


def test_tuning_finds_the_optimal_chart_and_keeps_arl0():
    calls = []
    tuned = tune(build, POOR, NULL, SHIFTED, 50, baseline=0, progress=lambda *c: calls.append(c))
    weights = tuned.settings["weights"]
    # The likelihood-ratio CUSUM is optimal: along the shift, with half of it as the drift.
    assert weights @ DIRECTION / np.linalg.norm(weights) > 0.99
    assert tuned.settings["drift"] == pytest.approx(0.5, abs=0.15)
    assert tuned.delays[-10:].mean() < tuned.delays[0] / 3
    assert calls[-1] == (60, 60)
    fresh = run_lengths(
        NULL, tuned.monitor, tuned.limit, baseline=0, in_control=True, replicates=20_000, seed=1
    )
    assert fresh.mean == pytest.approx(50, rel=3 / 1000**0.5)


def test_any_optimiser_and_a_shewhart_chart():
    def shewhart(weights):
        return Monitor(Partial(projection, weights), chart="shewhart")

    options = {"baseline": 0, "steps": 30, "optimizer": optax.sgd(0.01)}
    weights = tune(shewhart, POOR["weights"], NULL, SHIFTED, 20, **options).settings
    assert weights @ DIRECTION / np.linalg.norm(weights) > 0.95


def test_an_unconverged_fit_stops_the_tuning():
    def failing(drift):
        return Monitor(lambda y, n, b: Trace(y[0, b:], converged=y < 2), drift)

    with pytest.raises(ValueError, match="not finite at step 0"):
        tune(failing, 0.5, NULL, SHIFTED, 50, baseline=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 3}, "at least 7"),
        ({"temperature": 0}, "temperature"),
        ({"steps": 0}, "steps"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tune(build, POOR, NULL, SHIFTED, 50, baseline=0, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No limit gives")
def test_a_chart_is_tuned_on_sources():
    source = ps.poisson_source(4.0, 1.5)
    tuned = tune(lambda drift: ps.cusum_chart(drift, mean=4, sd=2), 1.3, source, source, 50)
    # The likelihood ratio's reference value is 2 / log(1.5) counts.
    assert 4 + 2 * tuned.settings == pytest.approx(2 / np.log(1.5), abs=0.3)
    assert ps.simulate(source, tuned.monitor, tuned.limit).mean == pytest.approx(50, rel=0.2)


def test_a_chart_that_never_alarms_scores_worse_than_any_poor_one():
    objective = jax.jit(jax.value_and_grad(delay_objective(build, NULL, SHIFTED, 50, baseline=0)))
    drifts, key = (-30.0, 0.5, 2.5, 9.0), jax.random.key(0)
    timer, *_, dead = wrong = [objective({"weights": -DIRECTION, "drift": k}, key) for k in drifts]
    assert objective(POOR, key)[0] < min(delay for delay, _ in wrong)
    assert dead[0] > max(delay for delay, _ in wrong[:2])
    assert dead[1]["drift"] > 0 and timer[1]["drift"] < 0


def test_a_tuning_that_ends_badly_says_so():
    with pytest.raises(ValueError, match="leaves its lowest value"):
        tune(lambda k: ps.cusum_chart(k), 9.0, ps.normal_source(), ps.normal_source(1), 20, steps=2)
    with pytest.warns(ps.PosstendWarning, match="no sooner than alarms at random"):
        tune(
            lambda k: ps.cusum_chart(k), 0.5, ps.normal_source(), ps.normal_source(-1), 20, steps=2
        )


def test_the_noise_between_steps_does_not_halve_them():
    steady = optax.stateless(lambda gradient, _: jnp.full_like(gradient, 0.001))
    source, options = ps.normal_source(1.0), {"replicates": 4, "steps": 30, "optimizer": steady}
    tuned = tune(lambda k: ps.cusum_chart(k), 0.5, source, source, 20, **options)
    assert (tuned.delays[1:] > 1.5 * tuned.delays[:-1]).any()
    assert tuned.settings == pytest.approx(0.53)
