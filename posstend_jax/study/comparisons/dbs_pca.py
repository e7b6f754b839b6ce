"""DBS-PCA: monitoring by the principal components of the baseline."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from posstend_jax.charts.monitor import Monitor, Trace
from posstend_jax.simulation.batches import check_count
from posstend_jax.study.comparisons.residuals import standardise
from posstend_jax.study.comparisons.spectrum import spectrum

_Z99 = 2.3263478740408408


def dbs_pca_monitor(*, components: int = 3, remainder: bool = True) -> Monitor:
    """A Shewhart chart on the leading principal components of the baseline's residuals.

    The statistic is `T²/a + Q/b`: T² is the Mahalanobis distance within the components, Q the
    squared distance from them, and `a` and `b` their approximate 99% points. It does not localise.

    Args:
        components: How many to keep; at most the baseline's rank are used.
        remainder: False leaves Q out, as the paper does. The chart is then blind to any change
            that does not resemble the baseline's own variation.
    """
    check_count("components", components, 1)
    return Monitor(Partial(_trace, components, remainder), 0.0, "shewhart")


def _trace(
    components: ArrayLike, remainder: ArrayLike, counts: Array, population: Array, baseline: int
) -> Trace:
    score = standardise(counts, population, baseline).score
    within, outside = pca_distances(score.reshape(-1, score.shape[-1]), baseline, components)
    return Trace(within + jnp.where(remainder, outside, 0))


def pca_distances(
    score: Float[Array, "series time"], baseline: int, components: ArrayLike
) -> tuple[Float[Array, " monitored"], Float[Array, " monitored"]]:
    """T² and Q of each monitored period, each over its 99% point."""
    variances, squares, rest = spectrum(score, baseline)
    kept = (jnp.arange(baseline) < components) & (variances > 0)
    within = jnp.where(kept[:, None], squares / variances[:, None], 0).sum(axis=0)
    outside = rest + jnp.where(kept[:, None], 0, squares).sum(axis=0)
    # Box's approximation: Q is a multiple of a chi-square with the same mean and variance. With no
    # variance left over in the baseline, the scores' own unit variance stands.
    left = jnp.where(kept, 0, variances)
    unit = jnp.maximum(len(score) - kept.sum(), 1).astype(score.dtype)
    first, second = (jnp.where(left.any(), (left**power).sum(), unit) for power in (1, 2))
    return (
        within / _chi_square_99(jnp.maximum(kept.sum(), 1).astype(score.dtype)),
        outside / (second / first * _chi_square_99(first**2 / second)),
    )


def _chi_square_99(freedom: Array) -> Array:
    """Wilson and Hilferty's approximation, which is within 1% from one degree of freedom up."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + _Z99 * jnp.sqrt(spread)) ** 3
