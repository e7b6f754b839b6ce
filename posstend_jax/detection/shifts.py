"""Moves of a whole category, which the decomposition counts as background.

Each category's total, with the hot-spots taken out, is forecast by a bank of small Kalman filters
on its log-rate. They differ in drift, noise, trend and season, and are weighed by their past
likelihood, so nothing looks ahead. It is NumPy because the arrays are small and compiling is not.
"""

import itertools

import numpy as np
from scipy import special

_DRIFTS = (0.0, 0.01, 0.04, 0.15)
_NOISES = (0.0, 0.02, 0.07, 0.25)
_SLOPES = (0.0, 0.03)
_SEASON = 0.4
_BOUND = 3.0
_HISTORY = 100


def _score(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The signed root of the negative-binomial deviance, with this variance of the log-rate."""
    size = 1 / np.maximum(variance, 1e-9)
    half = special.xlogy(count, count / mean) - (count + size) * np.log1p(
        (count - mean) / (mean + size)
    )
    return np.sign(count - mean) * np.sqrt(np.maximum(2 * half, 0))


def category_shifts(
    count: np.ndarray, exposure: np.ndarray, season: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each total over its forecast, and the upper-tail p-value. Arrays are (category, time)."""
    bank = itertools.product(_DRIFTS, _NOISES, _SLOPES, (0.0, _SEASON) if season else (0.0,))
    drift, noise, slope, amplitude = np.array(list(bank)).T ** 2
    prior = np.stack([0 * drift, slope, amplitude, amplitude, amplitude / 9, amplitude / 9], -1)
    prior = prior[:, : 6 if season else 2, None] * np.eye(6 if season else 2)
    process = prior / 500
    process[:, 0, 0] = drift
    categories, size = len(count), prior.shape[-1]
    state = np.zeros((categories, len(drift), size))
    covariance = np.tile(prior, (categories, 1, 1, 1))
    fit = np.zeros((categories, len(drift)))
    seen, squares = np.zeros(categories), np.zeros(categories)
    ratio, p_value = np.full(count.shape, np.nan), np.full(count.shape, np.nan)

    for period in range(count.shape[1]):
        angle = 2 * np.pi * period / (season or np.inf) * np.array([1, 2])
        x = np.append([1, 0], np.stack([np.cos(angle), np.sin(angle)], -1))[:size]
        present = exposure[:, period] > 0
        y = np.where(present, count[:, period], 0.0)[:, None]
        unit = np.where(present, exposure[:, period], 1.0)[:, None]
        new, old = present & (seen == 0), present & (seen > 0)
        state[new, :, 0] = np.log((y + 0.5) / unit)[new]
        covariance[new, :, 0, 0] += 4

        direction = covariance @ x
        variance = direction @ x
        mean = np.maximum(unit * np.exp(np.clip(state @ x, -80, 80)), 1e-3)
        z = _score(y, mean, variance + noise)
        weight = special.softmax(fit, axis=1)
        score = (weight * z).sum(1)
        # The bank is coarse, so the errors' own size corrects it, with Student's t while few.
        scale = np.sqrt(np.maximum((squares + 2) / (np.minimum(seen, _HISTORY) + 1), 1))
        forecast = np.exp((weight * np.log(mean)).sum(1))
        ratio[present, period] = (y[:, 0] / forecast)[present]
        p_value[old, period] = special.stdtr(np.minimum(seen, _HISTORY) + 6, -score / scale)[old]

        # Each filter's weight follows its Student-t likelihood; then it learns as the levels do.
        spread = 1 / (mean + 1) + variance + noise
        fit += old[:, None] * (-0.5 * np.log(spread) - 4 * np.log1p(z**2 / 7) - fit / _HISTORY)
        squares += old * (
            np.minimum(score**2, (_BOUND * scale) ** 2) - (seen >= _HISTORY) * squares / _HISTORY
        )
        seen += present
        trust = present[:, None] * _BOUND / np.maximum(np.abs(z), _BOUND) / (1 + noise * mean)
        change = np.log1p(variance * trust * y) - np.log1p(variance * trust * mean)
        information = trust * mean
        state += direction * (change / np.maximum(variance, 1e-12))[..., None]
        shrink = information / (1 + variance * information)
        covariance -= direction[..., None] * direction[..., None, :] * shrink[..., None, None]
        state[..., 0] += state[..., 1] * (y > 0)
        covariance[..., 0, :] += covariance[..., 1, :] * (y > 0)[..., None]
        covariance[..., :, 0] += covariance[..., :, 1] * (y > 0)[..., None]
        covariance += process * (seen > 0)[:, None, None, None]
    return ratio, p_value
