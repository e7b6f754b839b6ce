"""Hotelling's T² chart."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from posstend_jax.charts.monitor import Monitor, Trace
from posstend_jax.study.comparisons.residuals import standardise
from posstend_jax.study.comparisons.spectrum import spectrum


def t2_monitor() -> Monitor:
    """A Shewhart chart of `z' inv(S) z`, for the vector `z` of a period's standardised residuals.

    With more series than baseline periods the sample covariance is singular, so `S` is Ledoit and
    Wolf's estimate, shrunk towards a multiple of the identity. The chart does not localise.
    """
    return Monitor(Partial(_trace), 0.0, "shewhart")


def _trace(counts: Array, population: Array, baseline: int) -> Trace:
    score = standardise(counts, population, baseline).score
    return Trace(hotelling(score.reshape(-1, score.shape[-1]), baseline))


def hotelling(score: Float[Array, "series time"], baseline: int) -> Float[Array, " monitored"]:
    """T² of each monitored period about a mean of zero."""
    variances, squares, rest = spectrum(score, baseline)
    norm, level = (variances**2).sum(), variances.sum() / len(score)
    distance = norm - len(score) * level**2
    noise = (((score[:, :baseline] ** 2).sum(axis=0) ** 2).mean() - norm) / baseline
    shrinkage = jnp.where(distance > noise, jnp.maximum(noise / distance, 1e-3), 1)
    # A baseline with no variation at all says nothing; the scores' own unit variance stands.
    floor = shrinkage * jnp.where(level > 0, level, 1)
    return (squares / ((1 - shrinkage) * variances + floor)[:, None]).sum(axis=0) + rest / floor
