"""Standardise the paper's statistic at each lambda and period, and maximise over the lambdas.

`xp` is `numpy` on the host, where nothing then has to compile, or `jax.numpy` under a gradient.
"""

from types import ModuleType
from typing import NamedTuple

from jaxtyping import Array, Float


def _standard_deviation(variance: Float[Array, "... side lambda time"], xp: ModuleType) -> Array:
    """The root of the variance, kept clear of 0 where hot-spots are almost never found."""
    floor = xp.maximum(
        0.05**2 * variance.max(axis=(-3, -2), keepdims=True), 0.01**2 * variance.max()
    )
    return xp.sqrt(xp.where(floor > 0, xp.maximum(variance, floor), 1))


def standardise_held_out(
    paths: Float[Array, "replicate side lambda time"], xp: ModuleType
) -> Float[Array, "replicate time"]:
    """Each replicate's largest standardised statistic, by the mean and variance of the others.

    Fresh data have no part in their own standardisation, so neither may those that set a limit.
    """
    n = len(paths)
    gap = paths - paths.mean(axis=0, keepdims=True)
    variance = ((gap * gap).sum(axis=0, keepdims=True) - gap * gap * (n / (n - 1))) / (n - 2)
    return (gap * (n / (n - 1)) / _standard_deviation(variance, xp)).max(axis=(1, 2))


class Scale(NamedTuple):
    """The statistic's in-control mean and spread, and the mean of its standardised maximum."""

    mean: Float[Array, "side lambda time"]
    sd: Float[Array, "side lambda time"]
    centre: Float[Array, ""]


def in_control_scale(paths: Float[Array, "replicate side lambda time"], xp: ModuleType) -> Scale:
    """Estimate the scale from in-control replicates, with `xp` as NumPy or `jax.numpy`."""
    sd = _standard_deviation(paths.var(axis=0, ddof=1), xp)
    return Scale(paths.mean(axis=0), sd, standardise_held_out(paths, xp).mean())


def best_lambda(statistic: Float[Array, "side lambda time"], scale: Scale) -> tuple[Array, Array]:
    """Each period's largest standardised statistic, centred, and the index of its lambda."""
    standardised = ((statistic - scale.mean) / scale.sd).max(axis=0)
    return standardised.max(axis=0) - scale.centre, standardised.argmax(axis=0)
