"""The paper's method on one observed tensor, calibrated on simulations from its own background."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from posstend_jax.charts.cusum import Direction, restarting_chart
from posstend_jax.charts.monitor import Progress
from posstend_jax.methods.paper.choice import choose_bases, level_forecast
from posstend_jax.methods.paper.evidence import built_up_evidence
from posstend_jax.methods.paper.in_control import excess_variance, in_control_mean, with_dispersion
from posstend_jax.methods.paper.standardising import (
    best_lambda,
    in_control_scale,
    standardise_held_out,
)
from posstend_jax.methods.paper.statistic import (
    FitAtLambdas,
    Model,
    Residual,
    fit_model,
    make_model,
)
from posstend_jax.simulation.batches import default_chunk_size, map_replicates
from posstend_jax.simulation.run_lengths import check_arl0, check_paths, limit_from_paths
from posstend_jax.simulation.samplers import sample_negative_binomial, sample_poisson
from posstend_jax.tensor.bases import Basis
from posstend_jax.tensor.products import Matrices

# Calibration simulates enough for this many alarms, if that takes no more than this many cells.
_ALARMS = 600
_MOST_SIMULATED_CELLS = 4e7
_FEWEST_REPLICATES = 100
# A cell costs about this many times as much when each series has a curve of its own.
_OWN_CURVES_COST = 10
# Where most series have no case, a smooth background has no best fit until counts are raised.
_FLOOR = 1e-4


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
        dispersion: Broadcasts against the counts; 0 for Poisson ones.
    """

    statistic: Float[np.ndarray, " time"]
    limit: float
    expected: Float[np.ndarray, "*cell time"]
    effect: Float[np.ndarray, "*cell time"]
    evidence: Float[np.ndarray, "*cell time"]
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    since: Int[np.ndarray, " time"]
    dispersion: Float[np.ndarray, "..."]


def _replicate(
    model: Model, given: Array, mean: Array, population: Array, key: PRNGKeyArray, baseline: int
) -> FitAtLambdas:
    """Fit the given counts where the mean is NaN, and draws elsewhere.

    Observed and simulated tensors thus share one compilation, which is much of a small run's time.
    """
    if model.dispersion is None:
        drawn = sample_poisson(key, mean)
    else:
        drawn = sample_negative_binomial(key, mean, model.dispersion)
    return fit_model(model, jnp.where(jnp.isnan(mean), given, drawn), population)


def _fit_observed(model: Model, counts: np.ndarray, population: np.ndarray) -> Any:
    replicate = Partial(_replicate, model, counts, np.full_like(counts, np.nan), population)
    size = default_chunk_size(counts.shape)
    fits = map_replicates(replicate, baseline=0, replicates=1, seed=0, chunk_size=size)
    fit = FitAtLambdas(*(part[0] for part in fits))
    if not (fit.converged and np.isfinite(fit.statistic).all()):
        raise ValueError(
            "the paper's fit of these counts did not converge; give larger lambdas or smaller "
            "bases, or use the adaptive method"
        )
    return fit


def _fitted_model(
    model: Model, kind: str | None, counts: np.ndarray, population: np.ndarray, baseline: int
) -> tuple[Model, np.ndarray]:
    """The model, with a dispersion if it needs one and has a `kind`, and its in-control mean."""

    def background(model: Model, counts: np.ndarray) -> np.ndarray:
        return _fit_observed(model, counts, population).expected[0]

    mean = None
    if kind in (None, "published"):
        mean = in_control_mean(background, model, counts, baseline)
        first = counts[..., :baseline], mean[..., :baseline], mean[..., :baseline]
        if kind is None or not excess_variance(*first):
            return model, mean
    dispersed = with_dispersion(background, model, counts, population, baseline)
    if mean is not None and not np.any(dispersed.dispersion):  # A few outliers were the misfit.
        return model, mean
    return dispersed, in_control_mean(background, dispersed, counts, baseline)


def _departure(kind: str | None, dispersion: np.ndarray | None) -> str | None:
    """Say what was chosen in place of the published model."""
    if dispersion is None:
        return None
    background = {
        "published": "its splines",
        "spline": "a spline through the locations for each category",
        "map": "a smooth surface over the map for each category",
        "identity": "a curve over time for each series (which can absorb a slow or lasting rise)",
    }[str(kind)]
    sizes = " to ".join(
        dict.fromkeys(f"{size:.2g}" for size in (dispersion.min(), dispersion.max()))
    )
    return (
        "The paper's smooth bases do not fit the baseline with Poisson noise, so the method used "
        f"{background}, and a dispersion of {sizes}. "
        "For the published procedure, give --published."
    )


def _misfit(counts: np.ndarray, mean: np.ndarray, dispersion: np.ndarray | None) -> str | None:
    """Say so if the baseline clearly does not follow the model that is used."""
    if dispersion is None:
        ratio = excess_variance(counts, mean, mean)
        fault = "the baseline varies {:,.2f} times as much about them as Poisson counts would"
    else:
        # A dispersion covers noise in each cell, but not swings that the locations share.
        parts = counts, mean, mean + dispersion * mean**2
        ratio = excess_variance(
            *(np.where(np.isnan(counts), 0, part).sum(axis=0) for part in parts)
        )
        fault = "locations swing together, as in a season, {:,.2f} times as much as chance allows"
    if ratio is None:
        return None
    return (
        f"The paper's smooth bases do not fit: {fault.format(ratio)}. Expect more false alarms "
        "than arl0 allows; the adaptive method models this."
    )


def _replicates_for(arl0: float, shape: tuple[int, ...], baseline: int, model: Model) -> int:
    block = math.prod(basis.shape[1] for basis in model.background if basis is not None)
    cost = math.prod(shape) + block**3 / 500  # A Cholesky factorisation, in cells' worth of work.
    cost *= _OWN_CURVES_COST if model.background[0] is None else 1
    wanted = max(_ALARMS * arl0 / (shape[-1] - baseline), 3 * _FEWEST_REPLICATES)
    return math.ceil(max(min(wanted, _MOST_SIMULATED_CELLS / max(cost, 1000)), _FEWEST_REPLICATES))


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.6g}") for value in values.ravel().tolist()]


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
    published: bool = False,
    coordinates: ArrayLike | None = None,
    exclude: Bool[np.ndarray, "*cell time"] | None = None,
    progress: Progress | None = None,
) -> CalibratedStatistic:
    """The paper's statistic for checked counts, and the limit that gives it an ARL0 of `arl0`.

    The model follows the baseline, unless `published` or any of `lambdas`, `background` and
    `hotspot` fixes it. Cells in `exclude` are judged, but nothing is learned from them.
    """
    check_arl0(arl0)
    dtype = jnp.result_type(float)
    counts, population = np.asarray(counts, dtype), np.asarray(population, dtype)
    shape, periods = counts.shape, np.arange(counts.shape[-1])
    usable = counts if exclude is None else np.where(exclude, np.nan, counts).astype(dtype)
    kind = None
    if not published and lambdas is background is hotspot is None:
        background, kind = choose_bases(usable, population, baseline, coordinates)
    model = make_model(
        shape, lambdas, background, hotspot, residual, direction, usable[..., :baseline]
    )
    if exclude is not None and exclude.any():
        # Merely left out, the last periods of a series would let its curve run wild.
        forecast = level_forecast(usable, population).astype(dtype)
        model = replace(model, stand_in=np.where(exclude & ~np.isnan(counts), forecast, np.nan))
    mostly_empty = kind != "identity" and 0 < np.mean(np.nansum(usable, axis=-1) > 0) < 0.5
    model = replace(model, floor=np.asarray(_FLOOR * mostly_empty, dtype))
    model, expected = _fitted_model(model, kind, usable, population, baseline)
    if kind == "identity" and np.isnan(counts).any():
        expected = np.where(np.isnan(counts), level_forecast(usable, population), expected)
        expected = expected.astype(dtype)
    fit = _fit_observed(model, counts, population)
    dispersion = None if model.dispersion is None else np.asarray(model.dispersion)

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
    evidence = built_up_evidence(counts, expected, carried, direction, dispersion)
    effect = np.take_along_axis(fit.effect, best.reshape((1,) * len(shape) + best.shape), 0)[0]

    settings = {
        "lambdas": _rounded(np.asarray(model.lambdas)),
        "background_sizes": _sizes(model.background),
        "hotspot_sizes": _sizes(model.hotspot),
        "residual": residual,
        "replicates": replicates,
        "bases": kind or ("published" if background is None else "given"),
        "dispersion": None if dispersion is None else _rounded(dispersion),
    }
    misfit = _misfit(usable[..., :baseline], expected[..., :baseline], dispersion)
    warnings = tuple(text for text in (_departure(kind, dispersion), misfit, unreachable) if text)
    expected, effect, evidence = (np.asarray(part, float) for part in (expected, effect, evidence))
    dispersion = np.asarray(0 if dispersion is None else dispersion, float)
    return CalibratedStatistic(
        statistic, limit, expected, effect, evidence, settings, warnings, since, dispersion
    )
