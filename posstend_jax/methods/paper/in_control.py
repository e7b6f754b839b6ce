"""The model of an observed tensor with no hot-spot: its bases, its dispersion and its mean."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from posstend_jax.decomposition import estimate_dispersion
from posstend_jax.methods.paper.choice import CLEAR_MISFIT, LEAST_INFORMATIVE
from posstend_jax.methods.paper.evidence import signed_root_deviance
from posstend_jax.methods.paper.statistic import LAMBDA_GRID, Model, noise_scale

# A count this many standard deviations from the background is left out of the in-control model.
_OUTLIER = 4.0
# A category with fewer cells than this shares its dispersion with the others.
_CELLS_A_DISPERSION = 200
# No series is taken to be less noisy than one with this mean count.
_LEAST_MEAN = 0.25
_MOST_ROUNDS = 4

# A model's background count for some counts, at its first lambda.
Background = Callable[[Model, np.ndarray], np.ndarray]


def _at_penalty(model: Model, penalty: float) -> Model:
    lambdas = jnp.asarray(np.full(model.lambdas.shape, penalty), model.lambdas.dtype)
    return replace(model, lambdas=lambdas)


def _outliers(
    background: Background, model: Model, counts: np.ndarray, baseline: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cells far from a penalised fit, and that fit. The baseline sets how far is far."""
    if model.weights is None:
        penalty = max(2 * noise_scale(counts[..., :baseline], model.hotspot), 1.0)
    else:
        penalty = float(model.lambdas[1])
    robust = background(_at_penalty(model, penalty), counts)
    distance = np.abs(np.asarray(signed_root_deviance(counts, robust, model.dispersion)))
    usual = distance[..., :baseline][((counts >= 0) & (robust > LEAST_INFORMATIVE))[..., :baseline]]
    spread = max(1.4826 * float(np.median(usual)), 1.0) if usual.size else 1.0
    return distance > _OUTLIER * spread, robust


def in_control_mean(
    background: Background, model: Model, counts: np.ndarray, baseline: int
) -> np.ndarray:
    """The background without the hot-spots, so that they do not set their own limit.

    It cannot be carried forward from the baseline alone: the statistic's mean follows the size of
    the counts so closely that a trend of a few percent would halve or double ARL0. A penalised fit
    resists outliers but is biased for small counts, so it only picks the cells that an unpenalised
    fit leaves out.
    """
    outlying, robust = _outliers(background, model, counts, baseline)
    cleaned = np.where(outlying, robust, counts)
    penalty = 1e3 * (noise_scale(cleaned, model.hotspot) + float(np.nanmax(cleaned)))
    return background(_at_penalty(model, penalty), cleaned)


def with_dispersion(
    background: Background, model: Model, counts: np.ndarray, population: np.ndarray, baseline: int
) -> Model:
    """The model with a dispersion, and a penalty in proportion to each series' own noise.

    Like the mean, the dispersion comes from all periods, less the outliers. It starts from 0 and
    rises in turn with the bar for an outlier, so that a hot-spot cannot hide in its own variance.
    """
    by_category = counts.shape[0] * counts.shape[-1] >= _CELLS_A_DISPERSION
    per, layout = (
        tuple(range(1, counts.ndim - 1)) if by_category else (),
        (1, *counts.shape[1:-1], 1),
    )

    def at(dispersion: float | np.ndarray, counts: np.ndarray) -> Model:
        dispersion = np.broadcast_to(np.asarray(dispersion, counts.dtype), layout)
        held = np.maximum((~np.isnan(counts)).sum(axis=-1, keepdims=True), 1)
        mean = np.maximum(np.nansum(counts, axis=-1, keepdims=True) / held, _LEAST_MEAN)
        noise = np.sqrt(mean / (1 + dispersion * mean)).astype(counts.dtype)
        lambdas = jnp.asarray(np.array(LAMBDA_GRID) * noise.mean(), model.lambdas.dtype)
        return replace(model, lambdas=lambdas, dispersion=dispersion, weights=noise / noise.mean())

    model, left_out = at(0.0, counts), None
    for _ in range(_MOST_ROUNDS):
        outlying, _ = _outliers(background, model, counts, baseline)
        if left_out is not None and np.array_equal(outlying, left_out):
            break
        kept, left_out = np.where(outlying, np.nan, counts).astype(counts.dtype), outlying
        model = at(
            estimate_dispersion(kept, population, model.background, per=per).dispersion, kept
        )
    return model


def excess_variance(counts: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> float | None:
    """How many times `variance` the counts vary about the mean, if that is clearly above 1."""
    usable = ~np.isnan(counts) & (mean > LEAST_INFORMATIVE)
    counts, mean, variance = (array[usable].astype(float) for array in (counts, mean, variance))
    if not counts.size:
        return None
    ratio = float(np.mean((counts - mean) ** 2 / variance))
    error = math.sqrt(np.mean(2 + 1 / mean) / counts.size)
    return ratio if ratio > 1 + CLEAR_MISFIT * error else None
