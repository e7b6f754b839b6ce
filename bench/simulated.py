"""In-control count tensors with unequal levels, and a trend and a season for each category."""

import numpy as np

KINDS = {
    "poisson": "Poisson, means near 20",
    "overdispersed": "negative binomial, size 10",
    "rare": "Poisson, means near 0.2",
    "uneven": "negative binomial, sizes that differ between series",
    "drifting": "Poisson, each level a random walk of 3% a period",
    "heavy": "Poisson, times log-t noise with 4 degrees of freedom",
}


def means(rng: np.random.Generator, shape: tuple[int, int, int], typical: float) -> np.ndarray:
    """The expected counts."""
    time, by_category = np.arange(shape[2]), (1, shape[1], 1)
    level = rng.lognormal(0, 0.7, (*shape[:2], 1))
    trend = rng.normal(0, 0.4, by_category) * (2 * time / shape[2] - 1)
    season = 0.4 * np.sin(2 * np.pi * time / 52 + rng.uniform(0, 2 * np.pi, by_category))
    return typical * level / level.mean() * np.exp(trend + season)


def in_control(kind: str, seed: int, shape: tuple[int, int, int] = (20, 4, 340)) -> np.ndarray:
    """Counts of one of the `KINDS`."""
    rng = np.random.default_rng(seed)
    mean = means(rng, shape, 0.2 if kind == "rare" else 20)
    if kind in ("overdispersed", "uneven"):
        size = 10 * rng.lognormal(0, kind == "uneven", (*shape[:2], 1))
        mean *= rng.gamma(size, 1 / size, shape)
    elif kind == "drifting":
        mean *= np.exp(0.03 * rng.normal(size=shape).cumsum(-1))
    elif kind == "heavy":
        mean *= np.exp(0.15 * rng.standard_t(4, shape).clip(-15, 15))
    return rng.poisson(mean).astype(float)


def with_hotspots(seed: int, size: float, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """Poisson counts with 30 hot-spots of `size` standard deviations, and their mask."""
    rng = np.random.default_rng(seed)
    mean = means(rng, (20, 4, 340), 20)
    planted = np.zeros(mean.shape, dtype=bool)
    for location, category, start in rng.integers((0, 0, 40), (20, 4, 340), (30, 3)):
        planted[location, category, start : start + periods] = True
    return rng.poisson(mean + planted * size * np.sqrt(mean)).astype(float), planted
