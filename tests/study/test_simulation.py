import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from posstend_jax.charts.monitor import Monitor, Trace
from posstend_jax.methods.paper.monitor import TraceWithEffect
from posstend_jax.report.study_plots import plot_delays, plot_found
from posstend_jax.study import (
    apply_monitor,
    paper_population,
    paper_scenario,
    run_study,
    zq_lasso_monitor,
)
from posstend_jax.study.methods import BUILDERS
from posstend_jax.study.metrics import localisation, outcome
from posstend_jax.study.scenarios import DELTAS

REPLICATES = 60


def total_excess(counts, population, baseline):
    """The z-score of each period's total, given the true rate. Its background is 1 too high."""
    mean = 0.2 * population[..., baseline:]
    excess = counts[..., baseline:] - mean
    statistic = excess.sum(axis=(0, 1)) / jnp.sqrt(mean.sum(axis=(0, 1)))
    return Trace(statistic, excess / jnp.sqrt(mean), mean + 1)


@pytest.fixture(scope="module")
def study_and_progress():
    calls = []
    monitors = {"$total$": Monitor(total_excess, chart="shewhart")}
    study = run_study(
        [], monitors=monitors, replicates=REPLICATES, progress=lambda *c: calls.append(c)
    )
    return study, calls


def test_the_study_measures_what_theory_gives_for_a_known_chart(study_and_progress):
    study, _ = study_and_progress
    assert [(row.population, row.delta) for row in study.rows] == [
        (population, delta) for population in ("increasing", "decreasing") for delta in DELTAS
    ]
    for row, more in zip(study.rows, study.run_lengths, strict=True):
        chance = 1 - stats.norm.cdf(row.limit) ** 11
        assert more.false_alarm == pytest.approx(chance, abs=4 * more.false_alarm_se)
        assert more.arl1_sd == pytest.approx(row.arl1_se * REPLICATES**0.5)
        # 360 replicates hold about 72 alarms, which leaves the limit an error of 0.05.
        assert row.limit == pytest.approx(stats.norm.isf(1 / 50), abs=0.2)
        assert row.arl0 == pytest.approx(1 / stats.norm.sf(row.limit), abs=4 * row.arl0_se)
        sizes = paper_population(row.population)[:, 15:]
        shift = row.delta * sizes.sum(axis=0) / np.sqrt(2 * sizes.sum(axis=0))
        # Which cells are planted varies, and so does their total population.
        spread = np.sqrt(
            1 + row.delta / 2 + shift**2 * 0.9 / 49 * sizes.var(0) / sizes.mean(0) ** 2
        )
        quiet = np.cumprod(stats.norm.cdf((row.limit - shift) / spread))
        assert row.arl1 == pytest.approx(1 + quiet[:-1].sum(), abs=4 * row.arl1_se + 0.05)
        assert row.smse == pytest.approx(1)
        assert row.precision == row.recall == pytest.approx(row.f_measure)
    assert 0.2 < study.rows[0].f_measure < 0.4 < 0.6 < study.rows[6].f_measure


def test_progress_rises_to_a_total_in_which_each_limit_is_set_once(study_and_progress):
    done, totals = zip(*study_and_progress[1], strict=True)
    assert list(done) == sorted(done) and {done[-1], *totals} == {2 * 19 * REPLICATES}


def test_the_figures_show_the_studys_numbers(study_and_progress):
    import matplotlib.pyplot as plt

    study, _ = study_and_progress
    plt.switch_backend("agg")
    delays, maps = plot_delays(study), plot_found(study, categories=1)
    assert delays.axes[1].lines[0].get_ydata().tolist() == [row.arl1 for row in study.rows[7:]]
    hits = (study.found["$total$", "decreasing", 0.2] & study.planted).sum()
    assert hits > 15 and maps.axes[1].get_title() == f"\\$total\\$\n{hits} of 49 found"
    plt.close("all")


@pytest.mark.parametrize(("positive", "reported"), [(60, range(11, 60)), (3, range(3))])
def test_the_papers_rule_reports_the_49_largest_positive_effects(positive, reported):
    rank = np.arange(490.0).reshape(49, 10, 1)
    trace = TraceWithEffect(np.zeros(1), evidence=rank)
    trace.effect = np.where(rank < positive, 1 + rank, 0)
    run = outcome(rank, jax.random.key(0), trace, 0)
    assert np.flatnonzero(run.largest).tolist() == list(reported)
    assert np.flatnonzero(run.found).tolist() == list(range(441, 490))


def test_localisation_by_hand():
    planted = np.array([[[1, 1, 0, 0]], [[1, 1, 0, 0]]], bool)
    found = np.array([[[1, 0, 0, 0]], [[1, 1, 1, 1]]], bool)
    np.testing.assert_allclose(
        localisation(planted, found), [(0.75, 0.25), (0.75, 0.25), (2 / 3, 0)]
    )
    assert math.isnan(localisation(planted[:0], found[:0])[2].mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["cusum"]}, "no method 'cusum'"),
        ({"methods": []}, "at least one"),
        ({"monitors": {"t2": Monitor(total_excess)}}, "rename"),
        ({"replicates": 0}, "replicates"),
    ],
)
def test_a_bad_study_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run_study(**options)


def test_a_monitor_on_ones_own_overdispersed_counts():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(20, 0.2, (8, 2100)).astype(float)  # mean 80, variance 400
    counts[rng.random(counts.shape) < 0.05] = np.nan
    counts[5, -1] = 300
    run = apply_monitor(
        zq_lasso_monitor(smoothing=1), counts, baseline=1000, arl0=20, replicates=30
    )
    assert run.alarm[:-1].sum() == pytest.approx(1099 / 20, abs=4 * math.sqrt(1099 / 20))
    assert run.alarm[-1] and run.evidence[:, -1].argmax() == 5


@pytest.mark.parametrize(
    ("count", "population", "message"),
    [(-1, 1, r"at \(0, 0\) .* is negative"), (1, 0, "population of 0"), (1, [1, 2], "broadcast")],
)
def test_bad_counts_are_refused(count, population, message):
    with pytest.raises(ValueError, match=message):
        apply_monitor(zq_lasso_monitor(), np.full((3, 8), count), population, baseline=5)


def test_the_online_chart_fits_the_scenario():
    scenario = paper_scenario()
    monitor = BUILDERS["online"](scenario, 0)
    trace = jax.eval_shape(lambda key: monitor.trace(*scenario(key), 15), jax.random.key(0))
    assert trace.statistic.shape == (11,) and trace.evidence.shape == trace.expected.shape == (
        49,
        10,
        11,
    )
