"""The step against a plain NumPy one, from the states that awkward counts lead to."""

import jax
import numpy as np
import pytest

from posstend_jax.methods.adaptive import model
from posstend_jax.methods.adaptive.config import make_config
from posstend_jax.methods.adaptive.host import Host, observation_of
from posstend_jax.tensor.counts import check_counts
from tests.methods.adaptive import oracle

pytestmark = pytest.mark.usefixtures("quick_compilation")


def awkward_counts():
    rng, time = np.random.default_rng(0), np.arange(66)
    people = np.geomspace(1e3, 6e4, 12)[:, None, None]
    season = 0.3 * np.sin(2 * np.pi * time / 12 + rng.uniform(0, 2, (12, 2, 1)))
    mean = people / 400 * np.exp(season + 0.08 * rng.standard_t(4, season.shape))
    mean[:, 1] *= np.exp(rng.normal(0, 0.15, 66).cumsum())
    mean[:, 1] *= 1 + 4 * np.exp(
        -(((time % 20 - rng.normal(10, 1, (12, 1))) / 3) ** 2)
    )  # uneven waves
    mean[7, 0, 37:] *= 6  # an outbreak that becomes the level
    mean[9, 1, 44:50] = 0  # a gap
    mean[:11, 0, 52] *= 0.3  # late reports
    mean[:, 0, 57:] *= 2  # a jump everywhere
    counts = rng.poisson(mean).astype(float)
    counts[(counts > 0) & (counts < 3)] = counts[10, :, 41:43] = np.nan
    exclude = np.zeros(counts.shape, bool)
    exclude[4, :, 46:48] = True
    return check_counts(counts, people, 3, exclude=exclude)


def test_each_period_gives_the_oracles_results_and_next_state():
    data = awkward_counts()
    host = Host(data.first(36), make_config(None, "both", 3, "float32"), 12, None, canonical=False)
    host.learn(None, calibrating=False)
    doubled = jax.tree.map(
        lambda a: np.asarray(a, float if a.dtype == "float32" else a.dtype),
        (host.config, host.state),
    )
    (config, state), step, met = doubled, jax.jit(model.step), set()
    for period in range(36, 66):
        now = jax.tree.map(lambda rows, period=period: rows[period], observation_of(data))
        statistic, cells, shared = oracle.one_period(config, state, now)
        before, (state, output) = state.filter, jax.device_get(step(config, state, now))

        def of(name, cells=cells):
            values = np.array([[getattr(cell, name) for cell in row] for row in cells])
            return np.moveaxis(values, (0, 1), (-2, -1))

        after, blank, discount = (
            state.filter,
            np.where(of("judged"), 0, np.nan),
            config.constants.discount,
        )
        errors = np.array(after.lagged.errors)[:, -1]
        errors[1] *= errors[2] > 0
        pairs = {
            "statistic": (output.statistic, statistic),
            "expected": (output.expected, of("mean")),
            "sd": (output.sd, of("sd")),
            "score": (output.score, of("z") + blank),
            "p_value": (output.lower, of("lower") + blank),
            "evidence": (output.evidence, of("evidence")),
            "coefficients": (after.levels.mean, of("coefficients")),
            "covariance": (after.levels.covariance, of("posterior")),
            "odds": (after.regime.odds, of("odds")),
            "shared": (np.array(after.shared)[..., 0], shared),
            "gap": (after.reporting.gap, of("gap")),
            "former level": (np.array(after.former), of("former")),
            "errors": (errors, of("error")),
            "recent": (after.recent, of("recent")),
            "series' sums": (after.sums.series - discount * before.sums.series, of("series_terms")),
            "sums": (
                (after.sums.category - discount * before.sums.category)[..., 0],
                of("terms").sum(-1),
            ),
        }
        for name, (ours, plain) in pairs.items():
            np.testing.assert_allclose(ours, plain, 2e-4, 2e-5, err_msg=f"{name} in {period}")
        cases = {
            "censored": of("censored"),
            "missing": ~of("judged"),
            "new level": of("moved"),
            "gap": of("gap") > 0.5,
            "return": of("excess") != of("z"),
            "spread": np.array([row[0].spread.transient > 0 for row in cells]),
            "late": of("as_poisson").sum((0, 2)) < 1e-200,
        }
        met |= {name for name, cells in cases.items() if cells.any()}
    assert met == set(cases)
