"""Report dates on which a series, its category or its location fell silent."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from posstend_jax.delays.config import Config
from posstend_jax.delays.groups import Groups

LONGEST_OUTAGE = 21  # After so many report dates, a silence is taken to mean no cases.


def outage_lengths(
    sent: Float[Array, "date series"], groups: Groups, cycle: int, config: Config
) -> Int[Array, "date series"]:
    """For how many report dates, up to each, an outage has lasted; 0 outside one.

    `sent` is the number of reports and corrections. An outage starts when a group sends nothing
    where `outage_reports` were expected, and lasts until it sends something, up to a limit.
    The expected number is the least of the last three on that day of the cycle, outside outages.
    So a closed Sunday is no outage, and nor is the silence after a short burst.
    """
    volume = jnp.stack([sent, groups.category(sent), groups.location(sent)], 1)

    def step(state: tuple[Array, Array], date: tuple[Array, Array]) -> tuple[tuple, Array]:
        (length, history), (day, volume) = state, date
        past = history[day]
        begins = past.min(0) >= config.outage_reports
        length = jnp.where((volume == 0) & (begins | (length > 0)), length + 1, 0)
        out = (length > 0) & (length <= LONGEST_OUTAGE)
        # A day that is silent cycle after cycle has closed, so each silence halves its history.
        past = jnp.where(out[None], past / 2, jnp.concatenate([past[1:], volume[None]]))
        return (length, history.at[day].set(past)), (length * out).max(0)

    start = jnp.zeros(volume.shape[1:], int), jnp.zeros((cycle, 3, *volume.shape[1:]), sent.dtype)
    return jax.lax.scan(step, start, (jnp.arange(len(sent)) % cycle, volume))[1]
