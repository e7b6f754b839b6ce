"""The effect of the day of the week, or of the place in another short cycle, on final counts."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from posstend_jax.delays.config import Config
from posstend_jax.delays.groups import Groups
from posstend_jax.delays.shares import Shares


def cycle_effects(
    shares: Shares, groups: Groups, cycle: int, config: Config
) -> Float[Array, "time series"]:
    """Each period's log effect, from counts against their moving average over a cycle.

    The table's effects are multiplied by a factor for the location and one for the category.
    """
    if cycle == 1:
        return jnp.zeros_like(shares.reported)
    count, time = shares.reported * shares.kept, np.arange(len(shares.reported))
    lag = time[None] - time[:, None] + cycle // 2
    around = jnp.asarray((lag >= 0) & (lag < cycle), count.dtype)
    on_day = jnp.asarray(time % cycle == np.arange(cycle)[:, None], count.dtype)
    age = jnp.asarray(time[None, ::-1] / cycle, count.dtype)
    recent = on_day * 0.5 ** (age / config.cycle_half_life)

    def sums(weights: Array, values: Array) -> Array:
        return jnp.matmul(weights, values, precision="highest")

    whole = sums(around, (shares.arrived > 0).astype(count.dtype)) == cycle
    observed, nearby = sums(recent, whole * count), whole * sums(around, count)
    effect = jnp.ones_like(observed)
    terms = [(groups.table, config.prior_cases / 10)] * 2
    terms += [(groups.location, config.prior_cases), (groups.category, config.prior_cases)]
    for total, prior in terms:
        exposure = effect[time % cycle] * shares.arrived
        expected = sums(recent, exposure * nearby / jnp.maximum(sums(around, exposure), 1e-6))
        effect = effect * (total(observed) + prior) / (total(expected) + prior)
    return jnp.log(effect)[time % cycle]
