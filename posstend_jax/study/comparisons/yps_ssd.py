"""YPS-SSD: Yan, Paynabar and Shi's smooth-sparse decomposition, for Gaussian data."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from posstend_jax.charts.monitor import Monitor, Trace
from posstend_jax.decomposition.directional import length_along
from posstend_jax.study.comparisons.residuals import gaussian_moments, standardise
from posstend_jax.tensor.bases import bspline_basis
from posstend_jax.tensor.products import expand, project

_THRESHOLDS = (2.0, 1.0, 0.5)
_TOLERANCE = 2e-3
_MOST_STEPS = 5000


def yps_ssd_monitor() -> Monitor:
    """A Shewhart chart on the sparse part of a smooth + sparse + noise split of the residuals.

    It minimises `|z - smooth - a|**2 / 2 + threshold * |a|_1` over the whole tensor, so, like the
    paper's method, it sees later periods. `smooth` lies in the paper's quadratic splines: 5 over
    locations and 4 over each other mode. A period's statistic is the largest of `a'r / |a|`, for
    `r = z - smooth` and the positive part of `a`, over thresholds of 2, 1 and 0.5, each
    standardised for Gaussian noise. The evidence is `r`.
    """
    return Monitor(Partial(_trace), 0.0, "shewhart")


def _trace(counts: Array, population: Array, baseline: int) -> Trace:
    residuals = standardise(counts, population, baseline)
    score = residuals.score
    bases = spline_spans(score.shape, score.dtype)

    def fit(core: Array, threshold: Array) -> tuple[Array, tuple[Array, ...]]:
        core, converged = smooth_part(score, residuals.observed, bases, threshold, core)
        smooth = expand(core, (*bases[:-1], bases[-1][baseline:]))
        rest = jnp.where(residuals.observed[..., baseline:], score[..., baseline:] - smooth, 0)
        test = sparse_test(rest.reshape(-1, rest.shape[-1]), threshold)
        return core, (test, rest, smooth, converged)

    thresholds = jnp.array(_THRESHOLDS, score.dtype)
    _, (tests, rest, smooth, converged) = jax.lax.scan(
        fit, project(score, bases), thresholds, unroll=True
    )
    mean, sd = gaussian_moments(_null_tests, score[..., 0].size)
    statistic = ((tests - mean[:, None]) / sd[:, None]).max(axis=0)
    expected = residuals.expected[..., baseline:] + residuals.sd[..., baseline:] * smooth[-1]
    return Trace(statistic, rest[-1], jnp.maximum(expected, 0), converged)


def spline_spans(shape: Sequence[int], dtype: np.dtype) -> tuple[Array, ...]:
    """Orthonormal columns spanning each mode's splines, with at least 2 positions a column."""
    spans = []
    for mode, length in enumerate(shape):
        size = max(1, min(5 if mode == 0 else 4, length // 2))
        with jax.ensure_compile_time_eval():
            basis = np.asarray(bspline_basis(length, size, min(2, size - 1)), dtype=float)
        spans.append(jnp.asarray(np.linalg.qr(basis)[0], dtype))
    return tuple(spans)


def smooth_part(
    score: Float[Array, "*cell time"],
    observed: Bool[Array, "*cell time"],
    bases: tuple[Array, ...],
    threshold: Array | float,
    core: Float[Array, "*core"],
) -> tuple[Float[Array, "*core"], Bool[Array, ""]]:
    """The smooth part's coefficients in orthonormal `bases`, from a start at `core`.

    A plain step soft-thresholds `a` and projects `z - a`; momentum, with restarts, speeds that up.
    It stops when a step moves the smooth part by a root mean square of 0.002.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        core, ahead, run, _, steps = state
        noise = jnp.clip(score - expand(ahead, bases), -threshold, threshold)
        move = project(jnp.where(observed, noise, 0), bases)
        change = ahead + move - core
        run = jnp.where((move * change).sum() < 0, 0, run + 1)
        done = (move**2).sum() <= _TOLERANCE**2 * score.size
        return ahead + move, ahead + move + run / (run + 3) * change, run, done, steps + 1

    start = (core, core, jnp.zeros((), core.dtype), jnp.array(False), jnp.array(0))
    core, _, _, done, _ = jax.lax.while_loop(lambda s: ~s[3] & (s[4] < _MOST_STEPS), step, start)
    return core, done


def sparse_test(
    rest: Float[Array, "cell *time"], threshold: Array | float
) -> Float[Array, "*time"]:
    """The length of `rest` along its own excess over `threshold`; 0 when nothing exceeds it."""
    return length_along(rest - threshold, rest, 0)


def _null_tests(noise: Float[Array, " cell"]) -> Float[Array, " threshold"]:
    return jnp.stack([sparse_test(noise, threshold) for threshold in _THRESHOLDS])
