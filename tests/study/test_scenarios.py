import jax
import numpy as np
import pandas as pd
import pytest

from posstend_jax.study import (
    STATES,
    fit_logistic,
    logistic_curve,
    paper_population,
    paper_scenario,
    planted_cells,
)


@pytest.mark.parametrize(("delta", "published"), [(0.05, 0.3474), (0.2, 4.6388)])
def test_populations_give_the_papers_kullback_leibler_divergence(delta, published):
    divergence = paper_population().mean() * ((0.2 + delta) * np.log1p(delta / 0.2) - delta)
    assert divergence == pytest.approx(published, rel=0.02)


def test_the_two_trends_start_together_and_part():
    rising, falling = paper_population("increasing"), paper_population("decreasing")
    assert rising.shape == falling.shape == (49, 26)
    assert rising[STATES.index("Alabama"), 0] == pytest.approx(
        80.6404 / (1 + np.exp(-5.0135 / 66.0162))
    )
    np.testing.assert_allclose(rising[:, 0], falling[:, 0])
    assert (np.diff(rising) >= 0).all() and (np.diff(falling) < 0).all() and falling.min() > 1


def test_the_rate_rises_in_the_planted_cells_from_period_16():
    keys = jax.random.split(jax.random.key(0), 40)
    draw = jax.jit(jax.vmap(lambda key: (*paper_scenario(delta=0.1)(key), planted_cells(key))))
    counts, population, planted = jax.device_get(draw(keys))
    assert (planted.sum(axis=(1, 2)) == 49).all()
    assert planted.any(axis=0).mean() > 0.95  # 1 - 0.9**40 is 0.985
    for cells, period, rate in [(planted, 14, 0.2), (planted, 15, 0.3), (~planted, 15, 0.2)]:
        exposure = population[..., period][cells].sum()
        observed = counts[..., period][cells].sum() / exposure
        assert observed == pytest.approx(rate, abs=4 * np.sqrt(rate / exposure))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"population": "flat"}, "increasing"), ({"delta": -1}, "delta"), ({"periods": 15}, "exceed")],
)
def test_a_bad_scenario_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        paper_scenario(**options)


def test_rising_and_falling_curves_are_recovered_across_gaps():
    parameters = np.array([[8e6, 5.0, 12.0], [30.0, 14.0, -4.0]])
    sizes = logistic_curve(parameters, 26)
    sizes[:, 3:9] = np.nan
    np.testing.assert_allclose(fit_logistic(sizes), parameters, rtol=1e-4)


def test_a_flat_population_is_fitted():
    np.testing.assert_allclose(logistic_curve(fit_logistic(np.full(9, 7.0)), 9), 7, rtol=1e-5)


def test_curves_fitted_to_the_census_are_as_close_as_the_appendix(shared_data):
    census = pd.read_csv(shared_data / "state_population.csv").query("1993 <= time <= 2018")
    sizes = census.pivot(index="location", columns="time", values="population").loc[list(STATES)]
    sizes = sizes.to_numpy() / 1e5
    ours = ((logistic_curve(fit_logistic(sizes), 26) - sizes) ** 2).sum(axis=1)
    assert (ours <= ((paper_population() - sizes) ** 2).sum(axis=1)).all()


@pytest.mark.parametrize("sizes", [[1.0, 2.0, np.nan], [1.0, 0.0, 2.0], [1.0, 2.0, np.inf]])
def test_a_population_that_cannot_be_fitted_is_refused(sizes):
    with pytest.raises(ValueError, match="positive|3 known"):
        fit_logistic(sizes)
