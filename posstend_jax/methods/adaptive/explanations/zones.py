"""Sums over zones, each a location and its nearest others, and back to their members.

Both move one rank of neighbours at a time, in whole rows, so no array has a row for every pair.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from posstend_jax.methods.adaptive import constants
from posstend_jax.tensor.fusion import materialise

Nearest = Int[Array, "location rank"]  # see `geography.nearest`


def sizes(nearest: Nearest) -> np.ndarray:
    """How many locations the zones of each centre have."""
    return np.array([size for size in constants.CLUSTERS.zones if size <= nearest.shape[1]])


def sums(
    cells: Float[Array, "part category location"], nearest: Nearest
) -> Float[Array, "part category zone location"]:
    """The sum over each zone of each centre."""
    rows = materialise(jnp.pad(cells.reshape(-1, len(nearest)).T, ((0, 1), (0, 0))))
    numbers = jax.lax.GatherDimensionNumbers((1,), (0,), (0,))
    running, zones = jnp.zeros_like(rows[:-1]), []
    for rank, members in enumerate(jnp.unstack(nearest.T[..., None]), start=1):
        running += jax.lax.gather(
            rows, members, numbers, (1, rows.shape[1]), mode="promise_in_bounds"
        )
        if rank in constants.CLUSTERS.zones:
            zones.append(running := materialise(running))
    return jnp.stack(zones).transpose(2, 0, 1).reshape(*cells.shape[:2], len(zones), -1)


def to_members(
    shells: Float[Array, "part category zone location"], nearest: Nearest
) -> Float[Array, "part category location"]:
    """For each location, the sum over the shells that hold it: a zone less the next smaller one."""
    rows = shells.reshape(-1, *shells.shape[2:]).transpose(1, 2, 0)
    shell = np.searchsorted(sizes(nearest), np.arange(nearest.shape[1]), side="right")

    def add(total: Array, rank: tuple[Array, Array]) -> tuple[Array, None]:
        return total.at[rank[0]].add(rows[rank[1]], mode="promise_in_bounds"), None

    total = jnp.zeros((len(nearest) + 1, rows.shape[-1]), rows.dtype)
    total, _ = jax.lax.scan(add, total, (nearest.T, jnp.asarray(shell)))
    return total[:-1].T.reshape(*shells.shape[:2], -1)
