"""The paper's method inside `detect`: its fit and chart, with Poisson scores for every cell."""

from typing import Any

import numpy as np
from scipy import special

from posstend_jax.charts.cusum import Direction, signs_of
from posstend_jax.methods.assessment import Assessment
from posstend_jax.methods.paper.calibration import calibrated_statistic
from posstend_jax.methods.season import Season, season_frequency
from posstend_jax.tensor.counts import Counts


def _poisson_tails(counts: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, ...]:
    """P(Y >= y), P(Y <= y), and the normal quantile of the mid-p value."""
    above, below = special.gammainc(counts + 1, mean), special.gammaincc(counts + 1, mean)
    mass = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    rises = above + mass / 2 < 0.5
    tail = np.where(rises, above + mass / 2, np.maximum(below - mass / 2, 0))
    deviance = 2 * (special.xlogy(counts, counts / np.maximum(mean, 1e-300)) - counts + mean)
    size = np.where(tail > 1e-290, -special.ndtri(tail), np.sqrt(np.abs(deviance)))
    return np.minimum(above + mass, 1), below, np.where(rises, size, -size)


def assess_paper(
    data: Counts, baseline: int, *, direction: Direction, season: Season, **options: Any
) -> Assessment:
    """Run the paper's method. A suppressed count is a missing one to it."""
    frequency, signs = season_frequency(season), signs_of(direction)
    counts, population = data.counts.astype(float), np.nan_to_num(data.population.astype(float))
    run = calibrated_statistic(counts, population, baseline, direction=direction, **options)
    expected = np.asarray(run.expected, dtype=float)
    p_up, p_down, score = _poisson_tails(counts, expected)
    p_directed = len(signs) * np.min([p_up if sign > 0 else p_down for sign in signs], axis=0)
    effect = np.where(np.isin(np.sign(run.effect), signs), run.effect, 0.0)

    held = ~np.isnan(counts)
    ordinary, people = np.nan_to_num(counts) * np.exp(-run.effect), held * population
    cases, at_risk = (array[..., :baseline].sum(-1, keepdims=True) for array in (ordinary, people))
    exposure = people * (cases + 0.5) / np.where(at_risk > 0, at_risk, np.inf)
    totals = ((array * (exposure > 0)).sum(0) for array in (ordinary, exposure))
    shared_count, shared_exposure = (total.reshape(-1, counts.shape[-1]) for total in totals)
    left_out = ("The paper's method reads suppressed counts as missing.",)
    return Assessment(
        statistic=run.statistic,
        limit=float(run.limit),
        expected=expected,
        sd=np.sqrt(expected),
        score=score,
        p_value=p_up,
        p_directed=p_directed,
        p_lasting=p_directed,
        evidence=np.asarray(run.evidence, dtype=float),
        since=np.broadcast_to(run.since, counts.shape).astype(np.int32),
        effect=effect,
        shared_count=shared_count,
        shared_exposure=shared_exposure,
        season=1 / frequency if frequency else None,
        settings=dict(run.settings),
        warnings=(*run.warnings, *(left_out if data.suppressed.any() else ())),
    )
