"""Systems in X'WX by a Cholesky factorisation of each of its diagonal blocks."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike

from posstend_jax.decomposition.solvers.linear.curvature import Curvature, Operator
from posstend_jax.tensor.products import HIGHEST, Matrices


def upper_factor(blocks: Array, ridge: ArrayLike) -> Array:
    """The Cholesky factor of each block plus the ridge."""
    row, column = (lax.broadcasted_iota(jnp.int32, blocks.shape, blocks.ndim - k) for k in (2, 1))
    # Rounding can make a singular matrix indefinite. Lifting the diagonal shortens a step slightly
    # and does not move the point that the steps converge to.
    lift = 1 + 4 * math.sqrt(blocks.shape[-1]) * float(jnp.finfo(blocks.dtype).eps)
    lifted = jnp.where(row == column, lift * blocks + ridge, blocks).mT  # LAPACK's own order.
    return lax.linalg.cholesky(lifted, symmetrize_input=False).mT


def factorised(
    blocks: Array, bases: Matrices, ridge: ArrayLike, upper: Array | None = None
) -> Curvature:
    """`blocks` has a matrix for each position of the identity modes, and `upper` their factors."""
    free = [mode for mode, basis in enumerate(bases) if basis is None]
    front = range(len(free))
    upper = upper_factor(blocks, ridge) if upper is None else upper

    def blockwise(operator: Operator) -> Operator:
        def apply(core: Array) -> Array:
            moved = jnp.moveaxis(core, free, front)
            result = operator(moved.reshape(*blocks.shape[:-1], 1))
            return jnp.moveaxis(result.reshape(moved.shape), front, free)

        return apply

    return Curvature(
        blockwise(lambda column: jnp.matmul(blocks, column, precision=HIGHEST) + ridge * column),
        blockwise(lambda column: cho_solve((upper.mT, True), column)),
        blockwise(lambda column: jnp.matmul(jnp.abs(blocks), column, precision=HIGHEST)),
    )
