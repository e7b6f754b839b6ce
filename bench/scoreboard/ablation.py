"""Each part of the adaptive method taken out in turn, on the tables that it is there for."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from numpy.random import Generator

from bench.scoreboard import tables, wide
from bench.scoreboard.sections import detect
from posstend_jax.detection import run as driver
from posstend_jax.methods.adaptive.alternatives import clusters
from posstend_jax.methods.adaptive.background import levels, shared, weights
from posstend_jax.methods.adaptive.config import Constants, make_config

RUNS = 10
SHAPE = (20, 4, 140)
MAP = np.argwhere(np.ones((8, 8))) * 1.0


def run(rng: Generator, mean: np.ndarray, **options: Any) -> Any:
    return detect(rng.poisson(mean).astype(float), baseline=40, **{"season": None, **options})


def quiet(family: str, rng: Generator) -> float:
    """false alarms, where 6 were asked for"""
    counts, options = tables.quiet(rng, family)
    return detect(counts, baseline=40, **options).alarm.sum()


def noisy(family: str, rng: Generator) -> float:
    """the same measure"""
    return detect(rng.poisson(wide.NOISE[family](rng)), baseline=104, season=52).alarm.sum()


def dropped(rng: Generator) -> float:
    """share found of plain outbreaks, where 30% of reports are 0"""
    return wide.noise(rng, 1, {"": wide.NOISE["30% of reports are 0"]})[""]["found"]


def dip(rng: Generator) -> float:
    """false hot-spots: a location comes back from 30 periods at a third"""
    mean = np.full(SHAPE, 40.0)
    mean[0, :, 60:90] /= 3
    return run(rng, mean).hotspot[0].sum()


def uneven(rng: Generator) -> float:
    """false alarms, where 2 were asked for: one series in ten is far noisier"""
    extra = np.where(rng.random((20, 4, 1)) < 0.1, 8, 1e-6)
    return run(rng, rng.gamma(np.full(SHAPE, 50) / extra, extra)).alarm.sum()


def trends(rng: Generator) -> float:
    """error of `expected`, in percent: every series has its own slope"""
    mean = 50 * np.exp(rng.normal(0, 0.002, (20, 4, 1)) * np.arange(600))
    result = detect(rng.poisson(mean).astype(float), baseline=200, season=None)
    return 100 * np.log(result.expected / mean)[..., 200:].std()


def collapse(rng: Generator) -> float:
    """false alarms, where 2 were asked for: clumped counts fall to almost none"""
    mean = np.geomspace(300, 30000, 20)[:, None, None] * np.ones(SHAPE)
    mean[..., :40] = rng.gamma(mean[..., :40] / 900, 900)
    return run(rng, mean * 0.5 ** np.clip(np.arange(140) - 39, 0, 12)).alarm.sum()


def late(rng: Generator) -> float:
    """false hot-spots: 16 of 20 locations report late, for 3 periods"""
    mean = np.full(SHAPE, 40.0)
    mean[:16, :, -3:] *= 0.5
    return run(rng, mean).hotspot[..., -3:].sum()


def epidemics(rng: Generator) -> Any:
    mean = np.full(SHAPE, 5.0)
    for location, start in ((0, 0), (1, 6), (2, 14), (3, 22), (4, 44)):
        mean[location, 0, start : start + 17] += tables.EPIDEMIC * 5**0.5
    return run(rng, mean)


def named(rng: Generator) -> float:
    """periods named, of an epidemic's 17, after four in the baseline"""
    return epidemics(rng).hotspot[4, 0, 44:61].sum()


def spread(rng: Generator) -> float:
    """`sd` over the truth, after four epidemics in the baseline"""
    return epidemics(rng).sd[:, 0, 42].mean() / 5**0.5


def frequent(rng: Generator) -> float:
    """share named, of outbreaks of 4 standard deviations for 3 periods in 5% of the cells"""
    raised = np.repeat(rng.random((20, 4, 47)) < 0.05, 3, axis=-1)[..., :140]
    return run(rng, 30 + raised * 4 * 30**0.5).hotspot[..., 40:][raised[..., 40:]].mean()


def delay(rng: Generator, raised: Any, ratio: float, **options: Any) -> float:
    mean = np.full(SHAPE, 12.0)
    mean[raised, :, 40:] *= ratio
    return np.append(run(rng, mean[..., :70], **options).alarm[40:], True).argmax() + 1


def thin(rng: Generator) -> float:
    """periods to an alarm: a quarter of the series rise by 17%"""
    return np.mean([delay(rng, slice(5), 1.17) for _ in range(3)])


def overlap(rng: Generator, rows: np.ndarray, columns: np.ndarray, ratio: float) -> float:
    mean = np.full((8, 8, 1, 340), 25.0)
    for period in range(45, 340, 12):
        row, column = rng.integers(0, 4, 2)
        mean[row + rows, column + columns, 0, period] *= ratio
    mean = mean.reshape(64, 1, -1)
    found, true = run(rng, mean, coordinates=MAP).hotspot[..., 45::12], mean[..., 45::12] > 25
    return 2 * (found & true).sum() / (found.sum() + true.sum())


def road(rng: Generator) -> float:
    """overlap of `hotspot` with rises of 80% along a diagonal of a map of 8 x 8"""
    return overlap(rng, np.arange(5), np.arange(5), 1.8)


def ring(rng: Generator) -> float:
    """the same for rises of 35% around a block of 3 x 3"""
    offsets = np.argwhere(np.ones((5, 5)))
    distance = np.linalg.norm(offsets - 2, axis=1)
    return overlap(rng, *offsets[distance >= 2].T, 1.35)


def changed(**fields: Any) -> Any:
    """`detect` with other constants."""

    def config(*choices: Any) -> Any:
        return make_config(*choices)._replace(constants=Constants(**fields))

    return mock.patch.object(driver, "make_config", config)


def _at_once(_: Any, lagged: Any, error: Any, prior: Any, *__: Any) -> tuple:
    return lagged, error.times(1 / (1 + prior))


def _no_message(*arguments: Any, update: Any = weights.update) -> tuple:
    regime, weight = update(*arguments)
    return regime, weight._replace(message=jax.tree.map(lambda each: each**0, weight.message))


def _vague(c: Constants, fitted: levels.Levels, totals: Any) -> levels.Levels:
    return levels.independent(fitted.mean[0], levels.vague(c, len(fitted.mean), totals[1] > 0))


Measure = Callable[[Generator], float]
PARTS: dict[str, tuple[Any, Measure]] = {
    "weights from the odds of an outbreak": (changed(weight_onset=1e-30), named),
    "messages between the baseline's passes": (
        mock.patch.object(weights, "update", _no_message),
        spread,
    ),
    "`pooled_odds_factor`": (changed(pooled_odds_factor=1.0), frequent),
    "`lag`": (mock.patch.object(weights, "lag", _at_once), frequent),
    "gaps": (
        changed(gap_onset=1e-30, gap_onset_weight=1e30),
        dropped,
    ),
    "former levels": (changed(former_level_for=0.0), dip),
    "the transient": (changed(memory=1e-6), partial(noisy, "autocorrelated 0.8")),
    "the spread": (changed(most_spread=0.0), partial(noisy, "winters a week apart")),
    "short locations": (mock.patch.object(shared, "_some_stayed", lambda *_: False), late),
    "the levels' random walk": (
        changed(most_step=0.0),
        partial(quiet, "drift"),
    ),
    "slopes": (changed(slope_variance=0.0), trends),
    "own seasons": (changed(least_cycles=np.inf), partial(quiet, "weekday")),
    "heavy tails": (changed(most_inverse_df=0.0), partial(quiet, "swings")),
    "each series' factor": (changed(prior_errors=1e6), uneven),
    "the upper limit on dispersion": (changed(most_linear=1e9, most_quadratic=1e9), collapse),
    "pooled levels": (mock.patch.object(levels, "pooled_prior", _vague), thin),
    "a steady shared effect": (changed(shared_steps=(1.0,)), thin),
    "scattered outbreaks": (changed(scattered_ratios=(1.0,), scattered_shares=(0.1,)), thin),
    "subsets of zones": (changed(subset_share=1e-9), road),
    "rings": (changed(ring_width=0), ring),
    "covariance within zones": (
        mock.patch.object(clusters, "_covariance", lambda _, a, __: 0 * a[0]),
        partial(quiet, "regional"),
    ),
}


def measured(measure: Measure) -> float:
    return np.mean([measure(np.random.default_rng(seed)) for seed in range(RUNS)])


def main() -> None:
    """Print the mean of 10 tables with and without each part, or those that the arguments name."""
    chosen = {name: PARTS[name] for name in sys.argv[1:] or PARTS}
    whole = cache(measured)
    for _, measure in chosen.values():
        whole(measure)
    print("| part | measure | with | without |\n| --- | --- | ---: | ---: |")
    for name, (removed, measure) in chosen.items():
        jax.clear_caches()
        with removed:
            without = measured(measure)
        what = (
            f"{quiet.__doc__}: `{measure.args[0]}`"
            if isinstance(measure, partial)
            else measure.__doc__
        )
        print(f"| {name} | {what} | {whole(measure):.2f} | {without:.2f} |", flush=True)


if __name__ == "__main__":
    main()
