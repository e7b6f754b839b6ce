"""ZQ-Lasso: Zou and Qiu's LASSO-based EWMA chart."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from posstend_jax.charts.monitor import Monitor, Trace
from posstend_jax.study.comparisons.residuals import Residuals, gaussian_moments, standardise


def zq_lasso_monitor(*, smoothing: float = 0.2) -> Monitor:
    """A Shewhart chart of LASSO tests on an exponentially weighted average of the residuals.

    The average `u` is scaled to unit variance, and `m_k` is its adaptive LASSO estimate with `k`
    cells above zero. The statistic is the largest of `(u'm_k)**2 / (m_k'm_k)` over
    `k = 1, 2, 4, ...`, each standardised for Gaussian noise. The evidence is `u`, which is the
    order in which cells enter the LASSO. Series are taken as independent, and only rises count.

    Args:
        smoothing: The weight of the newest period, in (0, 1].
    """
    if not 0 < smoothing <= 1:
        raise ValueError(f"smoothing must be above 0 and at most 1, not {smoothing}.")
    return Monitor(Partial(_trace, float(smoothing)), 0.0, "shewhart")


def _trace(smoothing: ArrayLike, counts: Array, population: Array, baseline: int) -> Trace:
    average = ewma(standardise(counts, population, baseline), baseline, smoothing)
    periods = average.reshape(-1, average.shape[-1]).T
    mean, sd = gaussian_moments(lasso_tests, periods.shape[1])
    tests = jax.vmap(lasso_tests)(periods)
    return Trace(((tests - mean[None]) / sd[None]).max(axis=1), average)


def ewma(residuals: Residuals, baseline: int, smoothing: ArrayLike) -> Float[Array, "*cell time"]:
    """The monitored scores' moving average over its exact in-control standard deviation."""
    keep = jnp.asarray(1 - smoothing, residuals.score.dtype)

    def step(state: tuple[Array, ...], new: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        score, shared, observed = new
        total = keep * state[0] + score
        own = keep**2 * state[1] + jnp.where(observed, 1 - shared, 0)
        common = keep * state[2] + jnp.sqrt(shared)
        variance = own + common**2
        return (total, own, common), jnp.where(variance > 0, total * jax.lax.rsqrt(variance), 0)

    parts = (residuals.score, residuals.shared, residuals.observed)
    monitored = tuple(jnp.moveaxis(part[..., baseline:], -1, 0) for part in parts)
    _, average = jax.lax.scan(step, (jnp.zeros_like(monitored[0][0]),) * 3, monitored)
    return jnp.moveaxis(average, 0, -1)


def lasso_tests(average: Float[Array, " cell"]) -> Float[Array, " test"]:
    """The test at each model size up to a quarter of the cells, and then with no penalty.

    With independent cells, `|u - m|**2 + 2*penalty*sum(|m_i|/|u_i|)` is least at
    `m_i = u_i - penalty/u_i` where `u_i**2 > penalty`, so cell `k + 1` enters at `u_(k+1)**2`.
    """
    rise = jnp.maximum(average, 0)
    sizes = 2 ** np.arange((len(rise) // 4).bit_length())
    largest = jax.lax.top_k(rise, int(sizes.max(initial=0)) + 1)[0]
    entry, leading = largest[sizes, None], largest[None, :]
    estimate = jnp.where(leading > entry, (leading - entry) * (leading + entry) / leading, 0)
    length = (estimate**2).sum(axis=1)
    tests = jnp.where(length > 0, (leading * estimate).sum(axis=1) ** 2 / length, 0)
    return jnp.append(tests, (rise**2).sum())
