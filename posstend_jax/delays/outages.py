"""Report dates on which a series, its category or its location fell silent."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from posstend_jax.delays.config import Config
from posstend_jax.delays.groups import Groups


def outage_lengths(
    sent: Float[Array, "date series"], groups: Groups, cycle: int, config: Config
) -> Int[Array, "date series"]:
    """For how many report dates, up to each, an outage has lasted; 0 outside one.

    `sent` is the number of reports and corrections. An outage starts when a group sends nothing
    where `outage_reports` were expected, and lasts until it sends something. The expected number
    is the lesser of the last two on that day of the cycle. So a closed Sunday is no outage, and
    nor is the silence after one large batch.
    """
    volume = jnp.stack([sent, groups.category(sent), groups.location(sent)], 1)
    padded = jnp.pad(volume, ((2 * cycle, 0), (0, 0), (0, 0)))
    expected = jnp.minimum(padded[: -2 * cycle], padded[cycle:-cycle])

    def step(length: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        silent, surprising = date
        length = jnp.where(silent & (surprising | (length > 0)), length + 1, 0)
        return length, length.max(0)

    start = jnp.zeros(volume.shape[1:], jnp.int32)
    return jax.lax.scan(step, start, (volume == 0, expected >= config.outage_reports))[1]
