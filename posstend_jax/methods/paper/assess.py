"""The paper's method inside `detect`: its fit and chart, with a score for every cell."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from posstend_jax.charts.cusum import Direction, signs_of
from posstend_jax.methods.assessment import Assessment, Calibration, by_series
from posstend_jax.methods.paper.calibration import calibrated_statistic
from posstend_jax.methods.paper.evidence import signed_root_deviance
from posstend_jax.tensor.counts import Counts

_NEGLIGIBLE = 1e-9  # A dispersion that adds less than this share to the variance.


def _tails(counts: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> tuple[np.ndarray, ...]:
    """P(Y >= y), P(Y <= y), and the normal quantile of the mid-p value."""
    poisson = dispersion * mean < _NEGLIGIBLE

    def split_at(count: np.ndarray) -> list[np.ndarray]:
        """P(Y >= count) and P(Y < count)."""
        tails = [special.gammainc(count, mean), special.gammaincc(count, mean)]
        if not poisson.all():
            size = 1 / np.where(poisson, 1, dispersion)
            for k, tail in enumerate((special.betainc, special.betaincc)):
                tails[k] = np.where(poisson, tails[k], tail(count, size, mean / (mean + size)))
        return [np.where(count == 0, 1 - k, tail) for k, tail in enumerate(tails)]

    (at_least, less), (more, at_most) = split_at(counts), split_at(counts + 1)
    tail = np.minimum(at_least + more, less + at_most) / 2
    size = -special.ndtri(tail)
    if (beyond := tail < 1e-290).any():
        spread = np.broadcast_to(dispersion, counts.shape)
        size[beyond] = np.abs(signed_root_deviance(counts, mean, spread))[beyond]
    return at_least, at_most, np.where(at_least + more < 1, size, -size)


def assess_paper(
    data: Counts,
    baseline: int,
    *,
    direction: Direction,
    coordinates: ArrayLike | None = None,
    **options: Any,
) -> tuple[Assessment, Calibration, dict[str, Any]]:
    """Run the paper's method, and give the settings that it chose. A suppressed count is missing.

    `coordinates` is planar, with a row for each location. The options are `calibrated_statistic`'s.
    """
    signs, exclude = signs_of(direction), data.excluded
    counts, population = data.counts.astype(float), np.nan_to_num(data.population.astype(float))
    options |= {"direction": direction, "coordinates": coordinates, "exclude": exclude}
    run = calibrated_statistic(counts, population, baseline, **options)
    expected = np.asarray(run.expected, dtype=float)
    p_up, p_down, score = _tails(counts, expected, run.dispersion)
    p_directed = len(signs) * np.min([p_up if sign > 0 else p_down for sign in signs], axis=0)
    effect = np.where(np.isin(np.sign(run.effect), signs), run.effect, 0.0)

    cells = {
        "expected": expected,
        "sd": np.sqrt(expected + run.dispersion * expected**2),
        "score": score,
        "p_value": p_up,
        "p_directed": p_directed,
        "p_lasting": p_directed,
        "evidence": np.asarray(run.evidence, dtype=float),
        "since": np.broadcast_to(run.since, counts.shape).astype(np.int32),
        "effect": effect,
        "gap": np.broadcast_to(False, counts.shape),
    }
    found = Assessment(
        **{name: by_series(array) for name, array in cells.items()},
        statistic=np.asarray(run.statistic, dtype=float),
        shortfall=np.zeros(by_series(counts).shape[1:]),
    )
    left_out = ("The paper's method reads suppressed counts as missing.",)
    warnings = (*run.warnings, *(left_out if data.suppressed.any() else ()))
    return found, Calibration(0.0, float(run.limit), warnings), dict(run.settings)
