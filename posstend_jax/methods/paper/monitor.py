"""The paper's method as a monitor, standardised on a generator of in-control data."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from posstend_jax.charts.chart import as_pytree
from posstend_jax.charts.cusum import Direction, cusum
from posstend_jax.charts.monitor import Generator, Monitor, Progress, Trace
from posstend_jax.methods.paper.evidence import built_up_evidence
from posstend_jax.methods.paper.standardising import Scale, best_lambda, in_control_scale
from posstend_jax.methods.paper.statistic import (
    Model,
    Residual,
    directional_statistic,
    fit_model,
    is_traced,
    make_model,
)
from posstend_jax.simulation.batches import (
    check_count,
    counts_shape,
    default_chunk_size,
    map_replicates,
    seed_key,
    stack_replicates,
)
from posstend_jax.simulation.run_lengths import check_paths
from posstend_jax.tensor.bases import Basis

__all__ = ["TraceWithEffect", "directional_statistic", "paper_monitor"]


class TraceWithEffect(Trace):
    """A `Trace` that also holds the hot-spots at each period's best lambda, for the study.

    `effect` is no field of the tuple, so it is None again after passing through `jit`.
    """

    effect: Array | None = None


def _own_stream(key: PRNGKeyArray) -> PRNGKeyArray:
    """Keys apart from the engine's, so that a limit is not set on the standardising replicates."""
    return jax.random.fold_in(key, 0x5CA1E)


@jax.jit
def _one_draw(generator: Generator) -> Array:
    return generator(_own_stream(jax.random.key(0)))[0]


def _in_control(
    generator: Generator, model: Model, key: PRNGKeyArray, baseline: int
) -> tuple[Array, Array]:
    fit = fit_model(model, *generator(_own_stream(key)))
    return fit.statistic[..., baseline:], fit.converged


def _trace(
    model: Model, scale: Scale, drift: Array, counts: Array, population: Array, baseline: int
) -> Trace:
    counts = jnp.asarray(counts)
    if counts.shape[-1] - baseline != scale.mean.shape[-1]:
        raise ValueError(
            f"this monitor was standardised for {scale.mean.shape[-1]} periods after the baseline, "
            f"but got {counts.shape[-1] - baseline}; build one with this baseline"
        )
    fit = fit_model(model, counts, population)
    statistic, best = best_lambda(fit.statistic[..., baseline:], scale)
    chosen = best.reshape((1,) * counts.ndim + best.shape)
    expected, effect = (
        jnp.take_along_axis(part[..., baseline:], chosen, axis=0)[0]
        for part in (fit.expected, fit.effect)
    )
    carried = cusum(statistic, drift) > 0
    dispersion = jax.tree.map(
        lambda a: jnp.broadcast_to(a, counts.shape)[..., baseline:], model.dispersion
    )
    evidence = built_up_evidence(
        counts[..., baseline:], expected, carried, model.direction, dispersion
    )
    trace = TraceWithEffect(statistic, evidence, expected, fit.converged)
    trace.effect = effect
    return trace


def paper_monitor(
    generator: Generator,
    *,
    baseline: int,
    lambdas: ArrayLike | Sequence[float] | None = None,
    background: Sequence[Basis] | None = None,
    hotspot: Sequence[Basis] | None = None,
    residual: Residual = "raw",
    direction: Direction = "up",
    drift: ArrayLike = 0.5,
    continuous: bool = False,
    replicates: int = 1000,
    seed: int = 0,
    progress: Progress | None = None,
    dispersion: ArrayLike | None = None,
) -> Monitor:
    """The paper's monitor: one fit of the whole tensor, and a CUSUM of its directional statistic.

    The statistic is standardised at each lambda and period, maximised over the lambdas, and centred
    to an in-control mean of 0. `evidence` is each cell's excess since the chart last left zero.
    This function runs under `jit` and `grad`, so `tune` can learn the lambdas, bases and drift.

    Args:
        generator: In-control data, `key -> (counts, population)`, with the shape and the rates of
            the data to be monitored.
        baseline: The number of periods before monitoring starts.
        lambdas: By default 2, 1 and 0.5 times the root of the baseline's mean count.
        background: One basis a mode. By default quadratic splines, 5 on the first mode and 4 on
            the others, or fewer for short modes and rare cases.
        hotspot: One basis a mode; by default the identity.
        residual: "raw" is `y - mu`, and "pearson" divides it by `sqrt(mu)`.
        direction: Whether to watch for rises, falls or both. Large is out of control in each case.
        drift: What the CUSUM subtracts each period.
        continuous: Round off the jump that the statistic makes when a period gains its first
            hot-spot. Set it to tune lambdas: a gradient cannot see a jump.
        replicates: How many in-control tensors the mean and variance come from.
        seed: Of those tensors, which differ from the engine's at every seed.
        progress: Called as `progress(done, total)`, in replicates.
        dispersion: As in `decompose`, for a generator of negative-binomial counts. The residual
            is then divided by `1 + dispersion * mu`, or by its root if it is Pearson's, and the
            default lambdas shrink to match.
    """
    check_count("replicates", replicates, 10)
    generator = as_pytree(generator)
    shape = counts_shape(generator, baseline)
    typical = None
    if lambdas is None or background is None:
        # The defaults must not depend on whether this runs under `jit`.
        with jax.ensure_compile_time_eval():
            drawn = _one_draw(generator)
        if is_traced(drawn) or (lambdas is None and is_traced((hotspot, dispersion))):
            raise ValueError(
                "give lambdas and background when the generator, the hot-spot bases or the "
                "dispersion are traced: their defaults need real values"
            )
        typical = np.asarray(drawn)[..., : baseline or None]
    model = make_model(
        shape, lambdas, background, hotspot, residual, direction, typical, dispersion
    )
    model = replace(model, continuous=bool(continuous))
    replicate = Partial(_in_control, generator, model)

    if is_traced((root := seed_key(seed), replicate)):
        paths, converged = stack_replicates(replicate, root, jnp.arange(replicates), baseline)
        # Nothing can raise here, so a failed fit spoils the statistic, which the engine reports.
        scale = in_control_scale(jnp.where(converged.all(), paths, jnp.nan), jnp)
    else:
        paths, converged = map_replicates(
            replicate,
            baseline=baseline,
            replicates=replicates,
            seed=seed,
            chunk_size=default_chunk_size(shape),
            progress=progress,
        )
        check_paths(paths, converged)
        scale = jax.tree.map(lambda part: part.astype(paths.dtype), in_control_scale(paths, np))
    return Monitor(Partial(_trace, model, scale, jnp.asarray(drift, float)), drift)
