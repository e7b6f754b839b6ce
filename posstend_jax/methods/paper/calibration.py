"""The paper's method on one observed tensor, calibrated on simulations from its own background."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from posstend_jax.charts.cusum import Direction, restarting_chart
from posstend_jax.charts.monitor import Progress
from posstend_jax.methods.paper.evidence import built_up_evidence, signed_root_deviance
from posstend_jax.methods.paper.standardising import (
    best_lambda,
    in_control_scale,
    standardise_held_out,
)
from posstend_jax.methods.paper.statistic import (
    Fit,
    Model,
    Residual,
    fit_model,
    make_model,
    noise_scale,
)
from posstend_jax.simulation.batches import default_chunk_size, map_replicates
from posstend_jax.simulation.run_lengths import check_arl0, check_paths, limit_from_paths
from posstend_jax.simulation.samplers import sample_poisson
from posstend_jax.tensor.bases import Basis
from posstend_jax.tensor.products import Matrices

# Calibration simulates enough for this many alarms, if that takes no more than this many cells.
_ALARMS = 600
_MOST_SIMULATED_CELLS = 4e7
_FEWEST_REPLICATES = 100
# A count this many standard deviations from the background is left out of the in-control model.
_OUTLIER = 4.0


class CalibratedStatistic(NamedTuple):
    """The paper's method over all periods, the baseline included.

    Attributes:
        statistic: Large is out of control, whatever the direction; 0 in the baseline.
        limit: For an upward CUSUM of `statistic` that restarts after each alarm.
        expected: The in-control mean that the limit was simulated from.
        effect: The hot-spot tensor at each period's best lambda.
        evidence: Each cell's excess since the chart left zero, on a standard normal scale; large
            in the direction watched.
        settings: The settings used, as plain JSON values.
        warnings: What the caller should tell the user.
        since: The first period that counts towards each period's evidence.
    """

    statistic: Float[np.ndarray, " time"]
    limit: float
    expected: Float[np.ndarray, "*cell time"]
    effect: Float[np.ndarray, "*cell time"]
    evidence: Float[np.ndarray, "*cell time"]
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    since: Int[np.ndarray, " time"]


def _replicate(
    model: Model, given: Array, mean: Array, population: Array, key: PRNGKeyArray, baseline: int
) -> Fit:
    """Fit the given counts where the mean is NaN, and Poisson draws elsewhere.

    Observed and simulated tensors thus share one compilation, which is much of a small run's time.
    """
    counts = jnp.where(jnp.isnan(mean), given, sample_poisson(key, mean))
    return fit_model(model, counts, population)


def _fit_observed(model: Model, counts: np.ndarray, population: np.ndarray) -> Any:
    replicate = Partial(_replicate, model, counts, np.full_like(counts, np.nan), population)
    size = default_chunk_size(counts.shape)
    fits = map_replicates(replicate, baseline=0, replicates=1, seed=0, chunk_size=size)
    fit = Fit(*(part[0] for part in fits))
    if not (fit.converged and np.isfinite(fit.statistic).all()):
        raise ValueError(
            "the paper's fit of these counts did not converge; give larger lambdas or smaller "
            "bases, or use the adaptive method"
        )
    return fit


def _in_control_mean(
    model: Model, counts: np.ndarray, population: np.ndarray, baseline: int
) -> np.ndarray:
    """The background without the hot-spots, so that they do not set their own limit.

    It cannot be carried forward from the baseline alone: the statistic's mean follows the size of
    the counts so closely that a trend of a few percent would halve or double ARL0. A penalised fit
    resists outliers but is biased for small counts, so it only picks the cells that an unpenalised
    fit leaves out. The baseline sets how far out they must lie.
    """

    def background(counts: np.ndarray, penalty: float) -> np.ndarray:
        lambdas = jnp.asarray(np.full(model.lambdas.shape, penalty), model.lambdas.dtype)
        return _fit_observed(replace(model, lambdas=lambdas), counts, population).expected[0]

    noise = noise_scale(counts[..., :baseline], model.hotspot)
    robust = background(counts, max(2 * noise, 1.0))
    distance = np.abs(np.asarray(signed_root_deviance(counts, robust)))
    usual = distance[..., :baseline][counts[..., :baseline] >= 0]
    spread = max(1.4826 * float(np.median(usual)), 1.0) if usual.size else 1.0
    cleaned = np.where(distance > _OUTLIER * spread, robust, counts)
    return background(cleaned, 1e3 * (noise + float(np.nanmax(cleaned))))


def _misfit(counts: np.ndarray, expected: np.ndarray) -> str | None:
    """Say so if the baseline is clearly not Poisson about the background."""
    usable = ~np.isnan(counts) & (expected > 0.05)
    count, mean = counts[usable].astype(float), expected[usable].astype(float)
    if not count.size:
        return None
    dispersion = np.mean((count - mean) ** 2 / mean)
    if dispersion <= 1 + 4 * math.sqrt(np.mean(2 + 1 / mean) / count.size):
        return None
    return (
        f"The paper's smooth bases do not fit: the baseline varies {dispersion:,.2f} times as much "
        "about them as Poisson counts would. Expect more false alarms than arl0 allows; the "
        "adaptive method models this dispersion."
    )


def _replicates_for(arl0: float, shape: tuple[int, ...], baseline: int, model: Model) -> int:
    block = math.prod(basis.shape[1] for basis in model.background if basis is not None)
    cost = math.prod(shape) + block**3 / 500  # A Cholesky factorisation, in cells' worth of work.
    wanted = max(_ALARMS * arl0 / (shape[-1] - baseline), 3 * _FEWEST_REPLICATES)
    return math.ceil(max(min(wanted, _MOST_SIMULATED_CELLS / max(cost, 1000)), _FEWEST_REPLICATES))


def _sizes(bases: Matrices) -> list[int | None]:
    return [None if basis is None else basis.shape[1] for basis in bases]


def calibrated_statistic(
    counts: Float[np.ndarray, "*cell time"],
    population: Float[np.ndarray, "*cell time"],
    baseline: int,
    *,
    arl0: float = 50,
    seed: int = 0,
    drift: float = 0.5,
    direction: Direction = "up",
    lambdas: ArrayLike | Sequence[float] | None = None,
    background: Sequence[Basis] | None = None,
    hotspot: Sequence[Basis] | None = None,
    residual: Residual = "raw",
    progress: Progress | None = None,
) -> CalibratedStatistic:
    """The paper's statistic for checked counts, and the limit that gives it an ARL0 of `arl0`."""
    check_arl0(arl0)
    dtype = jnp.result_type(float)
    counts, population = np.asarray(counts, dtype), np.asarray(population, dtype)
    shape, periods = counts.shape, np.arange(counts.shape[-1])
    model = make_model(
        shape, lambdas, background, hotspot, residual, direction, counts[..., :baseline]
    )
    fit = _fit_observed(model, counts, population)
    expected = _in_control_mean(model, counts, population, baseline)

    replicates = _replicates_for(arl0, shape, baseline, model)
    mean = np.where(np.isnan(counts), counts, expected)
    paths, converged = map_replicates(
        Partial(_replicate, model, counts, mean, population),
        baseline=0,
        replicates=replicates,
        seed=seed,
        chunk_size=default_chunk_size(shape),
        progress=progress,
        keep=lambda fit: (fit.statistic, fit.converged),
    )
    check_paths(paths, converged)
    paths = paths.astype(float)
    in_control = np.asarray(standardise_held_out(paths[..., baseline:], np))
    scale = in_control_scale(paths, np)._replace(centre=in_control.mean())
    limit, unreachable = limit_from_paths(in_control - scale.centre, drift, arl0, restart=True)

    statistic, best = map(np.asarray, best_lambda(fit.statistic, scale))
    statistic = np.where(periods < baseline, 0, statistic)
    chart = restarting_chart(statistic - drift, limit)
    carried = (chart > 0) & (chart <= limit)
    since = np.maximum.accumulate(np.where(np.append(False, carried[:-1]), 0, periods))
    evidence = built_up_evidence(counts, expected, carried, direction)
    effect = np.take_along_axis(fit.effect, best.reshape((1,) * len(shape) + best.shape), 0)[0]

    settings = {
        "lambdas": [float(f"{value:.6g}") for value in model.lambdas.tolist()],
        "background_sizes": _sizes(model.background),
        "hotspot_sizes": _sizes(model.hotspot),
        "residual": residual,
        "replicates": replicates,
    }
    misfit = _misfit(counts[..., :baseline], expected[..., :baseline])
    warnings = tuple(text for text in (misfit, unreachable) if text)
    expected, effect, evidence = (np.asarray(part, float) for part in (expected, effect, evidence))
    return CalibratedStatistic(
        statistic, limit, expected, effect, evidence, settings, warnings, since
    )
