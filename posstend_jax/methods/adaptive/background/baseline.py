"""The filter at the start of each of its three passes over the baseline.

The first pass, forward, learns the noise roughly. The second, backward, sees where outbreaks end
and how far the series differ. The third starts from what they share, knows the outbreaks from both
sides, and runs on into the monitored periods.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.methods.adaptive.background import guard, levels, noise, shared
from posstend_jax.methods.adaptive.background.filter import Clock, Filter, Silence
from posstend_jax.methods.adaptive.background.levels import Cells
from posstend_jax.methods.adaptive.options import Settings

_BARELY_SETTLED = 1e-3  # The series has a level, which any move outlasts.


def begin(cases: Cells, exposure: Cells, baseline: Array | float, settings: Settings) -> Filter:
    """The filter before its first pass, at each series' mean rate over the baseline."""
    shape, dtype, known = cases.shape, settings.lambdas.dtype, exposure > 0
    zero, periods = jnp.zeros(shape, dtype), jnp.asarray(baseline, dtype)
    level = jnp.log((cases + 0.5) / jnp.where(known, exposure, 0.5))
    guarded, waiting = guard.begin(shape, dtype)
    return Filter(
        levels=levels.independent(level, 2 + 2 * len(settings.frequencies)),
        shared=shared.begin(shape[0], dtype),
        guard=guarded._replace(settled=zero + known * _BARELY_SETTLED),
        sums=noise.no_sums(shape, dtype),
        earlier=noise.no_sums(shape, dtype),
        waiting=waiting,
        recent=zero,
        silence=Silence(zero, zero),
        clock=Clock((1 - periods) / 2, jnp.ones((), dtype), periods, periods),
    )


def turn(state: Filter, settings: Settings) -> Filter:
    """The filter at the end of a pass, made ready for the next."""
    clock, known = state.clock, state.guard.settled > 0
    fresh = begin(state.recent * 0, state.guard.settled, clock.baseline, settings)
    vague = levels.independent(state.levels.mean[0], len(state.levels.mean))
    pooled = levels.pooled_prior(state.levels, known)
    start = jax.tree.map(lambda *either: jnp.where(clock.heading < 0, *either), pooled, vague)
    return fresh._replace(
        levels=levels.move(start, fresh.recent + shared.forecast(state.shared).mean),
        earlier=state.sums,
        clock=clock._replace(
            time=clock.time - clock.heading, passes=clock.passes + 1, left=clock.baseline
        ),
    )


def hindsight_for(state: Filter, seen: guard.Hindsight) -> guard.Hindsight:
    """What a pass may use of the one before it.

    The first pass began from means that epidemics had raised, so the second judges afresh which
    counts may teach the levels.
    """
    return seen._replace(calm=jnp.where(state.clock.heading < 0, 1, seen.calm))
