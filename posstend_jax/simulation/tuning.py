"""Learn a monitor's settings by gradient descent on its simulated delay at a fixed ARL0."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from posstend_jax.charts.cusum import cusum, smooth_alarm_time
from posstend_jax.charts.monitor import Generator, Monitor, Progress
from posstend_jax.simulation.batches import (
    as_pytree,
    check_count,
    counts_shape,
    stack_replicates,
)
from posstend_jax.simulation.run_lengths import check_arl0, find_limit, watch_replicate

# In-control runs: how many are started, and for how many times ARL0 each is followed.
_RUNS = 128
_FOLLOWED = 3
_FEWEST_ALARMS_A_CALL = 5


class Tuned(NamedTuple):
    """What `tune` learnt.

    Attributes:
        settings: In the structure of the starting ones.
        monitor: `build(settings)`.
        limit: The real chart's limit for the wanted ARL0, from fresh replicates.
        delays: The objective at each step. It is noisy, as each step has its own replicates.
    """

    settings: Any
    monitor: Monitor
    limit: float
    delays: Float[np.ndarray, " step"]


def _simulated_statistics(
    generator: Generator, monitor: Monitor, key: PRNGKeyArray, baseline: int, replicates: int
) -> Float[Array, "replicate time"]:
    monitor = replace(monitor, trace=as_pytree(monitor.trace))
    replicate = Partial(watch_replicate, as_pytree(generator), monitor, None, None)
    statistic, converged, _ = stack_replicates(replicate, key, jnp.arange(replicates), baseline)
    return statistic * jnp.where(converged.all(), 1, jnp.nan)


def _chart(monitor: Monitor, statistic: Array) -> Array:
    return cusum(statistic, monitor.drift) if monitor.chart == "cusum" else statistic


def _smooth_limit(chart: Float[Array, "run time"], arl0: float, temperature: Array) -> Array:
    """The limit that gives a smooth ARL0 of `arl0`, differentiated as the root of that equation."""

    def excess(limit: Array, chart: Array, temperature: Array) -> Array:
        watched = smooth_alarm_time(chart, limit, temperature).mean()
        alarms = -jnp.expm1(jax.nn.log_sigmoid((limit - chart) / temperature).sum(axis=1)).mean()
        return jnp.log(watched / arl0) - jnp.log(alarms)

    fixed = jax.lax.stop_gradient((chart, temperature))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        short = excess(middle, *fixed) < 0
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    margin = (5 + math.log(arl0)) * fixed[1]
    limit, _ = jax.lax.fori_loop(0, 20, halve, (fixed[0].min() - margin, fixed[0].max() + margin))
    # The value stays at the root; the derivative is the implicit function theorem's.
    moved = excess(limit, chart, temperature)
    slope = jnp.maximum(jax.grad(excess)(limit, *fixed), 1e-6 / fixed[1])
    return limit - (moved - jax.lax.stop_gradient(moved)) / slope


def delay_objective(
    build: Callable[[PyTree], Monitor],
    in_control: Generator,
    out_of_control: Generator,
    arl0: float,
    *,
    baseline: int,
    replicates: int = 256,
    temperature: float = 0.2,
) -> Callable[[PyTree, PRNGKeyArray], Float[Array, ""]]:
    """A pure JAX function `(settings, key) -> delay`, for any optimiser to minimise.

    It simulates both generators, finds the limit at which the smooth ARL0 is `arl0`, and returns
    the smooth ARL1 at that limit. The gradient includes the limit's move, so no setting can gain by
    raising more false alarms. A fit that does not converge makes the result NaN.

    Args:
        build: A pure JAX function from settings, any pytree of floats, to a monitor.
        in_control: A generator `key -> (counts, population)` with no change.
        out_of_control: A generator with the change to be found, from the first monitored period.
        arl0: The average number of periods to a false alarm.
        baseline: The number of periods before monitoring starts.
        replicates: Of each generator, at each call.
        temperature: Of `smooth_alarm_time`, in standard deviations of the in-control statistic.
            Lower is closer to the real chart, and gives noisier gradients.
    """
    check_arl0(arl0)
    check_count("replicates", replicates, 1)
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be positive and finite, not {temperature}")
    counts_shape(out_of_control, baseline)
    monitored = counts_shape(in_control, baseline)[-1] - baseline
    if replicates < (needed := math.ceil(_FEWEST_ALARMS_A_CALL * arl0 / monitored)):
        raise ValueError(
            f"{replicates} replicates of {monitored} monitored periods hold too few false alarms "
            f"at an arl0 of {arl0:g}; give at least {needed}"
        )
    # As in the engine, a run starts at a replicate's start and goes on through the next ones.
    starts = np.linspace(0, replicates, min(replicates, _RUNS), endpoint=False).astype(int)
    followed = np.arange(math.ceil(_FOLLOWED * arl0 / monitored))
    runs = (starts[:, None] + followed[None, :]) % replicates

    def objective(settings: PyTree, key: PRNGKeyArray) -> Float[Array, ""]:
        monitor = build(settings)
        keys = jax.random.split(key)
        quiet = _simulated_statistics(in_control, monitor, keys[0], baseline, replicates)
        changed = _simulated_statistics(out_of_control, monitor, keys[1], baseline, replicates)
        width = temperature * quiet.std()
        limit = _smooth_limit(_chart(monitor, quiet[runs].reshape(len(runs), -1)), arl0, width)
        return smooth_alarm_time(_chart(monitor, changed), limit, width).mean()

    return objective


def tune(
    build: Callable[[PyTree], Monitor],
    settings: PyTree,
    in_control: Generator,
    out_of_control: Generator,
    arl0: float,
    *,
    baseline: int,
    steps: int = 60,
    replicates: int = 256,
    temperature: float = 0.2,
    optimizer: optax.GradientTransformation | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Tuned:
    """Minimise `delay_objective` from the given settings, then calibrate the real chart.

    Args:
        build: A pure JAX function from settings to a monitor. Settings are unconstrained and move
            by up to about 0.2 a step, so pass positive ones through `jnp.exp`.
        settings: Where to start: any pytree of numbers or arrays.
        steps: Each draws fresh replicates.
        optimizer: By default Adam, at a rate that falls from 0.2 to 0 along a cosine.
        seed: Of the replicates, for the steps and for the final limit.
        progress: Called as `progress(done, total)`, in steps.

    The other arguments are those of `delay_objective`.
    """
    check_count("steps", steps, 1)
    check_count("seed", seed, 0)
    objective = delay_objective(
        build,
        in_control,
        out_of_control,
        arl0,
        baseline=baseline,
        replicates=replicates,
        temperature=temperature,
    )
    # Gradients shrink fast once a poor start is left, so Adam's memory of their size is kept short.
    descent = optimizer or optax.adam(optax.cosine_decay_schedule(0.2, steps), b1=0.7, b2=0.9)

    @jax.jit
    def update(settings: PyTree, state: optax.OptState, step: int) -> tuple[Any, ...]:
        key = jax.random.fold_in(jax.random.key(seed), step)
        delay, gradient = jax.value_and_grad(objective)(settings, key)
        change, state = descent.update(gradient, state, settings)
        sound = jnp.isfinite(delay + optax.tree.norm(gradient))
        return optax.apply_updates(settings, change), state, delay, sound

    settings = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), settings)
    state, delays = descent.init(settings), []
    for step in range(steps):
        moved, state, delay, sound = update(settings, state, step)
        if not sound:
            raise ValueError(
                f"the delay or its gradient is not finite at step {step}, with settings "
                f"{settings}: the statistic is NaN or constant there, or a fit did not converge. "
                "Start elsewhere, or keep the settings in range inside `build`."
            )
        settings = moved
        delays.append(float(delay))
        if progress is not None:
            progress(step + 1, steps)
    monitor = build(settings)
    limit = find_limit(in_control, monitor, arl0, baseline=baseline, seed=seed)
    return Tuned(settings, monitor, limit, np.array(delays))
