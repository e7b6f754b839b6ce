import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import posstend_jax as ps
from tests.simulation.engine import exact
from tests.simulation.engine.exact import assert_within

NORMAL, CUSUM = ps.normal_source(1.0), ps.cusum_chart()
LEVELS = [0.1, 0.5, 0.9]
# From R's spc 0.6.7, by bench/peers/spc.R: the chart and its limit; the mean, sd and quantiles in
# control, and after a shift of 1; and the steady-state delay.
SPC = {
    "cusum": (CUSUM, 4, (335.368, 330.653, 40, 234, 766), (8.3832, 4.6968, 4, 7, 14), 7.7219),
    "head start": (
        ps.cusum_chart(head_start=2.0),
        4,
        (316.379, 330.162, 20, 214, 747),
        (5.2910, 4.1261, 2, 4, 11),
        7.7219,
    ),
    "ewma": (
        ps.ewma_chart(0.1, direction="both"),
        2.7,
        (368.994, 361.250, 46, 258, 840),
        (9.7300, 4.4811, 5, 9, 16),
        9.5239,
    ),
    "exact limits": (
        ps.ewma_chart(0.1, direction="both", exact_limits=True),
        2.7,
        (356.095, 361.126, 33, 245, 827),
        (7.5413, 4.8880, 2, 7, 14),
        9.5239,
    ),
    "reflected": (
        ps.ewma_chart(0.1, floor=0.0),
        2.5,
        (273.781, 265.849, 36, 192, 620),
        (8.6312, 3.9708, 5, 8, 14),
        7.2693,
    ),
}


def assert_distribution(runs, mean, sd, *quantiles):
    assert_within(runs.mean, runs.standard_error, mean)
    assert_within(runs.sd, runs.sd_standard_error, sd)
    assert runs.standard_error < 0.012 * mean and runs.sd_standard_error < 0.02 * sd
    found = runs.quantile(LEVELS)
    assert_within(found.value, found.standard_error, quantiles, slack=0.5)


def figures(chain):
    return chain.mean, chain.sd, *map(chain.quantile, LEVELS)


@pytest.mark.parametrize("name", SPC)
def test_classical_charts_match_spc(name):
    chart, limit, quiet, shifted, steady = SPC[name]
    assert_distribution(ps.simulate(NORMAL, chart, limit), *quiet)
    assert_distribution(ps.simulate(NORMAL, chart, limit, change=1), *shifted)
    late = ps.simulate(NORMAL, chart, limit, change=80)
    assert_within(late.mean, late.standard_error, steady)


def test_shiryaev_roberts_matches_spc_and_its_integral_equation():
    chart, chains = ps.shiryaev_roberts_chart(), [exact.shiryaev_roberts(5, s) for s in (0, 1)]
    np.testing.assert_allclose([chain.mean for chain in chains], [265.6355, 8.5464], rtol=1e-5)
    assert_distribution(ps.simulate(NORMAL, chart, 5), *figures(chains[0]))
    assert_distribution(ps.simulate(NORMAL, chart, 5, change=1), *figures(chains[1]))
    late = ps.simulate(NORMAL, chart, 5, change=80)
    assert_within(late.mean, late.standard_error, 7.1375)


def test_a_poisson_cusum_matches_its_markov_chain():
    source, chart = ps.poisson_source(4.0, 1.5), ps.cusum_chart(5.0)
    quiet, raised = (exact.poisson_cusum(mean, 5, 8) for mean in (4, 6))
    runs = ps.simulate(source, chart, 8)
    assert_distribution(runs, *figures(quiet))
    curve = runs.survival([1, 20, 300])
    assert_within(
        curve.value, curve.standard_error, [quiet.survival(t) for t in (1, 20, 300)], slack=1e-4
    )
    window = runs.alarm_probability(50, after=100)
    assert_within(
        window.value, window.standard_error, 1 - quiet.survival(150) / quiet.survival(100)
    )
    late = ps.simulate(source, chart, 8, change=12)
    assert_within(late.mean, late.standard_error, quiet.delay(raised, 12))
    assert_within(late.false_alarms, 0.0017, 1 - quiet.survival(11))


def numpy_loop(update, start, limit, runs=20_000):
    rng, state, lengths = np.random.default_rng(0), np.tile(start, (runs, 1)), []
    for period in range(1, 10_000):
        state = update(state, rng.normal(size=(len(state), 1)))
        quiet = state.max(1) <= limit
        lengths, state = [*lengths, np.full((~quiet).sum(), period)], state[quiet]
    assert not len(state)
    return np.concatenate(lengths)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chart", "limit", "loop"),
    [
        (
            ps.shiryaev_roberts_chart(),
            np.log(30),
            (lambda r, x: (1 + r) * np.exp(x - 0.5), [0.0], 30),
        ),
        (
            ps.ewma_chart(0.05),
            1.4,
            (lambda a, x: 0.95 * a + 0.05 * x, [0.0], 1.4 * (0.05 / 1.95) ** 0.5),
        ),
        (
            ps.cusum_chart(direction="both"),
            4,
            (lambda w, x: np.maximum(w + x * [1, -1] - 0.5, 0), [0.0, 0.0], 4),
        ),
    ],
    ids=["shiryaev-roberts", "ewma", "two-sided"],
)
def test_charts_with_memory_match_a_numpy_loop(chart, limit, loop):
    runs, lengths = ps.simulate(NORMAL, chart, limit), numpy_loop(*loop)
    assert_within(runs.mean, np.hypot(runs.standard_error, stats.sem(lengths)), lengths.mean())
    assert stats.ks_2samp(runs.lengths, lengths).pvalue > 1e-3


@pytest.mark.slow
def test_each_run_has_its_own_baseline():
    chart = ps.cusum_chart(mean="estimated")
    runs = ps.simulate(NORMAL, chart, 4, baseline=50, replicates=40_000)
    assert_within(
        runs.mean, runs.standard_error, exact.with_estimated_mean(lambda c: c.mean, 4, 50)
    )
    assert runs.steps == runs.lengths.sum() + 50 * 40_000


def test_runs_that_share_a_baseline_give_its_own_mean_and_a_wider_error():
    chart, options = ps.cusum_chart(mean="estimated"), {"baseline": 50, "replicates": 40_000}
    runs = ps.simulate(NORMAL, chart, 4, runs_a_baseline=100, **options)
    assert runs.standard_error == pytest.approx(stats.sem(runs.conditional_means))
    assert_within(np.mean(runs.conditional_means > 335.37), 0.5 / 400**0.5, 0.5)
    by_baseline = (runs.lengths.reshape(400, 100) > 200).mean(1)
    assert runs.survival(200).standard_error == pytest.approx(stats.sem(by_baseline))


def clock(state, key, changed):
    return state + 1, {"time": state, "changed": changed}


def test_a_source_carries_its_state_through_the_baseline_and_changes_on_time():
    def init(baseline):
        return jnp.stack([baseline["time"].sum(), baseline["changed"].sum()])

    runs = ps.simulate(
        ps.Source(clock, lambda key: 0),
        ps.Chart(init, lambda state, data: (state, data["changed"] * data["time"])),
        [0, 12],
        baseline=4,
        change=7,
        replicates=5,
        summarise=lambda chart, source: (chart, source),
    )
    assert runs.lengths.tolist() == [[7] * 5, [10] * 5] and runs.mean.tolist() == [1, 4]
    assert runs.summary[0][0, 0].tolist() == [0 + 1 + 2 + 3, 0]
    assert runs.summary[1][:, 0].tolist() == [11, 14]


def test_limits_charts_and_shifts_share_their_random_numbers():
    many = ps.simulate(NORMAL, CUSUM, [[3, 2], [4, 3]])
    assert many.mean.shape == (2, 2) and many.quantile(LEVELS).value.shape == (2, 2, 3)
    np.testing.assert_array_equal(many.lengths[0, 1], ps.simulate(NORMAL, CUSUM, 2).lengths)
    for source, chart in (NORMAL, ps.cusum_chart(0.4)), (ps.normal_source(0.1), CUSUM):
        sooner = ps.simulate(source, chart, 2, change=1 if chart is CUSUM else None).lengths
        assert (sooner <= many.lengths[0, 1]).all() and sooner.mean() < many.mean[0, 1]
    assert (ps.simulate(NORMAL, CUSUM, 2, seed=2**32).lengths != many.lengths[0, 1]).mean() > 0.9


@pytest.mark.parametrize(("lanes", "cores"), [(1, 1), (21, 3)])
def test_a_seed_gives_the_same_runs_on_any_lanes(lanes, cores, monkeypatch):
    calls, whole = [], ps.simulate(NORMAL, CUSUM, 3)
    monkeypatch.setattr("posstend_jax.simulation.engine.workers.cores", lambda: cores)
    few = ps.simulate(
        NORMAL, CUSUM, 3, replicates=301, lanes=lanes, progress=lambda *c: calls.append(c)
    )
    np.testing.assert_array_equal(few.lengths, whole.lengths[:301])
    assert calls == sorted(calls) and calls[-1] == (301, 301)


def test_the_last_runs_move_to_fewer_lanes_unchanged(monkeypatch):
    from posstend_jax.simulation.engine import plain

    whole, widths, narrow = ps.simulate(NORMAL, CUSUM, 4), [], plain._narrowed
    monkeypatch.setattr(plain, "_CPU", plain._CPU._replace(call=2**15, compiling=0))
    monkeypatch.setattr(
        plain, "_narrowed", lambda *given: widths.append(given[2]) or narrow(*given)
    )
    np.testing.assert_array_equal(ps.simulate(NORMAL, CUSUM, 4).lengths, whole.lengths)
    assert widths


def test_a_horizon_cuts_runs_off_and_says_how_many():
    runs, chain = ps.simulate(NORMAL, CUSUM, 4, horizon=100), exact.normal_cusum(0.5, 4)
    assert_within(runs.censored, 0.0044, chain.survival(100))
    assert_within(runs.mean, runs.standard_error, sum(map(chain.survival, range(100))))
    assert runs.survival(100).value == pytest.approx(runs.censored)
    assert runs.quantile(0.5).value == np.inf
    with pytest.raises(ValueError, match="raise the horizon"):
        runs.survival(101)


@pytest.mark.slow
def test_the_adaptive_chart_alarms_when_a_stream_does():
    counts = np.random.default_rng(0).poisson(20, (5, 40)).astype(float)
    counts[2, 30:] += 25
    state, chart = ps.init(counts[:, :12], 2.0, season=None), []
    for period in range(12, 40):
        state, reading = ps.step(state, counts[:, period], 2.0)
        chart.append(float(reading.cusum))

    def replay(period, key, changed):
        return period + 1, (jnp.asarray(counts)[:, period], jnp.full(5, 2.0))

    source, options = ps.Source(replay, lambda key: 0), {"baseline": 12, "replicates": 2}
    runs = ps.simulate(source, ps.adaptive_chart(season=None), [3, 30], **options)
    assert runs.mean.tolist() == [1 + np.argmax(np.array(chart) > limit) for limit in (3, 30)]


def test_new_settings_limits_and_seeds_do_not_trace_again():
    traced = []

    def step(drift, total, x):
        traced.append(1)
        return (jnp.maximum(total + x - drift, 0),) * 2

    def run(drift, limit, **options):
        chart = ps.Chart(init, Partial(step, drift))
        ps.simulate(ps.normal_source(drift), chart, limit, **options)
        return len(traced)

    init = Partial(lambda baseline: 0)
    assert run(0.5, 2.0) == run(0.6, 1.0, seed=3, change=5, replicates=9000)


def sometimes_stuck(alive, key, changed):
    return alive, alive * jax.random.normal(key)


def one_nan(state, key, changed):
    return state, jnp.zeros(490).at[7].set(jnp.where(changed, jnp.nan, 0))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"limits": 500, "max_steps": 10**6}, "no run alarmed in 1,000,000 steps .* after 0 of"),
        (
            {
                "source": ps.Source(sometimes_stuck, lambda key: jax.random.uniform(key) > 0.001),
                "max_steps": 10**5,
            },
            "no run alarmed .* after 9,9.. of 10,000",
        ),
        (
            {"source": ps.Source(one_nan), "chart": ps.cusum_chart(shape=490), "change": 3},
            "NaN in period 3 of run",
        ),
        (
            {"chart": ps.Chart(lambda _: jnp.zeros(1), lambda s, x: (jnp.append(s, x), x))},
            r"chart's state changes shape: init gives \[1\], and step turns that into \[2\]",
        ),
        ({"source": ps.Source(lambda s, key, _: (1.0, 1.0))}, "source's state changes shape"),
        ({"source": ps.Source(lambda s, key, _: 1.0)}, "draw must return a pair"),
        ({"chart": ps.Chart(lambda _: 0, lambda s, x: (s, x[None]))}, "must be one number"),
        ({"source": ps.normal_source(shape=3)}, r"shape=\(3,\)"),
        ({"chart": ps.cusum_chart(sd="estimated")}, "needs a baseline"),
        ({"chart": ps.adaptive_chart()}, "needs baseline=4"),
        ({"limits": 0.1, "change": 500}, "hardly any run reached the change"),
        ({"limits": [1, np.nan]}, "limits"),
        ({"change": 0}, "change"),
        ({"change": 9, "horizon": 8}, "before the change"),
        ({"replicates": 1}, "replicates"),
        ({"method": "fast"}, "method"),
        ({"method": "splitting", "horizon": 5}, "plain"),
    ],
)
def test_a_fault_gets_a_clear_error(given, message):
    with pytest.raises(ValueError, match=message):
        ps.simulate(**{"source": NORMAL, "chart": CUSUM, "limits": 2.0} | given)


def test_the_other_engines_are_named_when_they_are_meant():
    with pytest.raises(TypeError, match="run_lengths"):
        ps.simulate(NORMAL, ps.Monitor(print), 2.0)
    with pytest.raises(ValueError, match="smooth_arl"):
        jax.grad(lambda shift: ps.simulate(ps.normal_source(shift), CUSUM, 2.0).mean)(1.0)


def test_a_mean_that_rests_on_a_few_runs_is_warned_of():
    with pytest.warns(ps.PosstendWarning, match="a few very long runs"):
        ps.simulate(NORMAL, ps.cusum_chart(mean="estimated"), 2, baseline=3, replicates=500)
