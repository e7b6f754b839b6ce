"""The filter at the start of each of its three passes over the baseline.

The first pass, forward, estimates the noise roughly. The second, backward, sees where outbreaks end
and how far the series differ. The third starts from their pooled prior, knows the outbreaks from
both sides, and runs on into the monitored periods.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from posstend_jax.methods.adaptive.background import levels, noise, shared, spread, weights
from posstend_jax.methods.adaptive.background.counts import Reporting
from posstend_jax.methods.adaptive.background.filter import Clock, Filter
from posstend_jax.methods.adaptive.background.former import Former
from posstend_jax.methods.adaptive.background.levels import Cells
from posstend_jax.methods.adaptive.config import Config

_BRIEFLY = 1e-3  # periods at its level: the series has one, which any move outlasts


def begin(config: Config, cases: Cells, exposure: Cells, baseline: Array | float) -> Filter:
    """The filter before its first pass, at each series' mean rate over the baseline."""
    c, shape, dtype, known = config.constants, cases.shape, config.lambdas.dtype, exposure > 0
    zero, periods = jnp.zeros(shape, dtype), jnp.asarray(baseline, dtype)
    level = jnp.log((cases + 0.5) / jnp.where(known, exposure, 0.5))
    regime, lagged = weights.begin(c, shape, dtype)
    return Filter(
        levels=levels.independent(level, levels.vague(c, 3 + 2 * len(config.frequencies), known)),
        former=Former(zero, zero),
        shared=shared.begin(c, shape[0], dtype),
        movement=spread.begin(shape[0], dtype),
        regime=regime._replace(periods_at_level=zero + known * _BRIEFLY),
        sums=noise.no_sums(shape, dtype),
        earlier=noise.no_sums(shape, dtype),
        lagged=lagged,
        recent=jnp.stack([zero, zero]),
        reporting=Reporting(zero, zero),
        clock=Clock((1 - periods) / 2, jnp.ones((), dtype), periods, periods),
    )


def turn(config: Config, state: Filter) -> Filter:
    """The filter at the end of a pass, made ready for the next."""
    c, clock, mean = config.constants, state.clock, state.levels.mean
    zero, at_level = jnp.zeros_like(mean[0]), state.regime.periods_at_level
    vague = levels.independent(mean[0], levels.vague(c, len(mean), at_level > 0))
    pooled = levels.pooled_prior(c, state.levels, state.sums.series[4:])
    start = jax.tree.map(lambda *either: jnp.where(clock.heading < 0, *either), pooled, vague)
    # A lone series starts from its last season, or each winter would again be a surprise.
    waves = (np.arange(len(mean)) > 2)[:, None, None] & (levels.total(at_level > 0) < 2)[None]
    start = start._replace(mean=jnp.where(waves, mean, start.mean))
    moved = levels.move(start, zero + shared.predict(state.shared).mean, zero)
    return begin(config, zero, at_level, clock.baseline)._replace(
        levels=moved,
        former=Former(moved.mean[0], zero),
        earlier=state.sums,
        movement=state.movement,
        clock=Clock(clock.time - clock.heading, clock.passes + 1, clock.baseline, clock.baseline),
    )
