"""The common input of the comparison methods: counts against each series' baseline rate.

The methods were made for data whose mean and variance hold still. Raw counts follow the population,
so each method is given residuals that allow for population, level and overdispersion.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from posstend_jax.tensor.counts import LEAST_BASELINE


class Residuals(NamedTuple):
    """Counts compared with a constant rate for each series.

    Attributes:
        score: Mean 0 and variance 1 in control; 0 where the cell is not observed.
        expected: The population times the series' baseline rate.
        sd: What `count - expected` was divided by.
        dispersion: Variance over mean, for each series; at least 1.
        shared: The part of a monitored score's variance that is the error of the baseline rate,
            and so is common to all the series' monitored periods.
        observed: Where there is a count, a population, and a baseline to compare with.
    """

    score: Float[Array, "*cell time"]
    expected: Float[Array, "*cell time"]
    sd: Float[Array, "*cell time"]
    dispersion: Float[Array, "*cell 1"]
    shared: Float[Array, "*cell time"]
    observed: Bool[Array, "*cell time"]


def standardise(counts: ArrayLike, population: ArrayLike | None, baseline: int) -> Residuals:
    """Pearson residuals of a quasi-Poisson model, allowing for the estimation of its rates."""
    counts = jnp.asarray(counts)
    counts = counts.astype(jnp.result_type(counts, float))
    if counts.ndim < 2 or not LEAST_BASELINE <= baseline < counts.shape[-1]:
        raise ValueError(
            f"counts needs a location axis, and time last with a baseline of at least "
            f"{LEAST_BASELINE} periods and 1 after it; got shape {counts.shape} and a baseline "
            f"of {baseline}."
        )
    size = jnp.asarray(1 if population is None else population, counts.dtype)
    size = jnp.broadcast_to(size, counts.shape)
    known = ~jnp.isnan(counts) & (size > 0)
    periods = known[..., :baseline].sum(axis=-1, keepdims=True).astype(counts.dtype)
    observed = known & (periods >= 2)

    def total(values: Array) -> Array:
        return jnp.where(observed, values, 0)[..., :baseline].sum(axis=-1, keepdims=True)

    weight = size / jnp.where(periods >= 2, total(size), jnp.nan)
    # Half a case keeps a series whose baseline is all zeros from expecting exactly none.
    expected = weight * jnp.maximum(total(counts), 0.5)
    excess = jnp.where(observed, counts - expected, 0)
    dispersion = _shrink(total(excess**2 / expected), periods - 1)
    # A baseline count helped to fit its own mean, and lies closer to it than a new count does.
    side = jnp.where(jnp.arange(counts.shape[-1]) < baseline, -1, 1)
    sd = jnp.sqrt(dispersion * expected * (1 + jnp.broadcast_to(side, counts.shape) * weight))
    score = jnp.where(observed & (sd > 0), excess / sd, 0)
    shared = jnp.where(observed, weight / (1 + weight), 0)
    return Residuals(score, expected, sd, dispersion, shared, observed)


def _shrink(chi_square: Array, freedom: Array) -> Array:
    """Each series' dispersion, pulled to the common one as far as chance explains their spread."""
    usable = freedom >= 1
    freedom = jnp.maximum(freedom, 1)

    def mean(values: Array) -> Array:
        return jnp.where(usable, values, 0).sum() / jnp.maximum(usable.sum(), 1)

    logs = jnp.log(jnp.maximum(chi_square / freedom, 0.1))
    centre = mean(logs)
    # The bias and variance of the log of a chi-square over its n degrees of freedom.
    n = mean(freedom).clip(1)
    bias, variance = -1 / n - 1 / (3 * n**2), 2 / n + 2 / n**2 + 4 / (3 * n**3)
    trust = jnp.maximum(1 - variance / mean((logs - centre) ** 2), 0)
    return jnp.maximum(jnp.exp(centre + trust * (logs - centre) - bias), 1)


def gaussian_moments(statistic: Callable[[Array], Array], cells: int) -> tuple[Array, Array]:
    """The mean and standard deviation of `statistic(x)`, for `cells` independent standard normals.

    They come from a fixed simulation that runs once, while the caller is being traced.
    """
    draws = np.clip(2_000_000 // cells, 200, 20_000)
    noise = np.random.default_rng(0).standard_normal((draws, cells), dtype=np.float32)
    with jax.ensure_compile_time_eval():
        values = np.asarray(jax.jit(jax.vmap(statistic))(noise))
    return jnp.asarray(values.mean(axis=0)), jnp.asarray(np.maximum(values.std(axis=0), 1e-3))
