"""Keep a stream's state split over devices as its counts are: by location."""

from functools import partial
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

Tree = TypeVar("Tree")


def by_location(state: Any, locations: int, axis: Any) -> Any:
    """A PartitionSpec for each array. Those with a value for each location have them last."""

    def spec(leaf: Any) -> PartitionSpec:
        split = leaf.ndim > 1 and leaf.shape[-1] == locations
        return PartitionSpec(*[None] * (leaf.ndim - 1), axis) if split else PartitionSpec()

    return jax.tree.map(spec, state)


def placed_like(state: Tree, counts: Any) -> Tree:
    """The state on the mesh of `counts`, if they are known to have one."""
    sharding = getattr(counts, "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return state
    specs = by_location(state, len(counts), (*sharding.spec, None)[0])
    return jax.device_put(state, jax.tree.map(partial(NamedSharding, sharding.mesh), specs))
