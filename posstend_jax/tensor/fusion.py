"""Keep XLA from computing a value again in every kernel that uses it."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

Tree = TypeVar("Tree")


@jax.custom_jvp
def _stored(x: Array) -> Array:
    # XLA copies chains of cheap operations into each consumer, but never a division. On the CPU,
    # JAX 0.10 drops `optimization_barrier` before fusion, so that cannot do the job.
    return x / jnp.where(x == x, 1, 2).astype(x.dtype)


_stored.defjvp(lambda primals, tangents: (_stored(primals[0]), tangents[0]))


def materialise(tree: Tree) -> Tree:
    """The same arrays, computed once and stored."""
    return jax.tree.map(lambda x: _stored(x) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)
