"""Linear systems in X'WX, the curvature of the likelihood in the background core."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike

from posstend_jax.tensor.products import Matrices, gram_blocks


def factorise(packed: Array, bases: Matrices, ridge: ArrayLike) -> Callable[[Array], Array]:
    free = [mode for mode, basis in enumerate(bases) if basis is None]
    blocks = gram_blocks(packed, bases)
    size = blocks.shape[-1]
    diagonal = lax.broadcasted_iota(int, blocks.shape, blocks.ndim - 1) == lax.broadcasted_iota(
        int, blocks.shape, blocks.ndim - 2
    )
    relative = 4 * math.sqrt(size) * jnp.finfo(blocks.dtype).eps
    factor = lax.linalg.cholesky(
        jnp.where(diagonal, blocks * (1 + relative) + ridge, blocks), symmetrize_input=False
    )

    def solve(right: Array) -> Array:
        moved = jnp.moveaxis(right, free, range(len(free)))
        solution = cho_solve((factor, True), moved.reshape(*factor.shape[:-1], 1))
        return jnp.moveaxis(solution.reshape(moved.shape), range(len(free)), free)

    return solve
