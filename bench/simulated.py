"""In-control count tensors with unequal levels, and a trend and a season for each category."""

import numpy as np


def means(rng: np.random.Generator, shape: tuple[int, int, int], typical: float) -> np.ndarray:
    """The expected counts."""
    time, by_category = np.arange(shape[2]), (1, shape[1], 1)
    level = rng.lognormal(0, 0.7, (*shape[:2], 1))
    trend = rng.normal(0, 0.4, by_category) * (2 * time / shape[2] - 1)
    season = 0.4 * np.sin(2 * np.pi * time / 52 + rng.uniform(0, 2 * np.pi, by_category))
    return typical * level / level.mean() * np.exp(trend + season)


def overdispersed(seed: int, shape: tuple[int, int, int]) -> np.ndarray:
    """Negative-binomial counts of size 10, with means near 20."""
    rng = np.random.default_rng(seed)
    return rng.poisson(means(rng, shape, 20) * rng.gamma(10, 0.1, shape)).astype(float)
