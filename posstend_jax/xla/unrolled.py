"""Products along the last mode, written so that a GPU fuses them with the work on each cell.

XLA ends a kernel at every matrix product, so the log rates and the scores would each go through
memory. Unrolled over a basis's few columns, a sweep is one kernel that reads the counts once.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.tensor.products import Matrices, contract, expand, project

MOST_COLUMNS = 64  # Beyond this the arithmetic costs more than the memory traffic that it saves.
MOST_TERMS = 16  # Of an expansion. With many more, XLA cuts out each column in a kernel of its own.


def unrolled_expand(core: Array, bases: Matrices) -> Array:
    """`expand`, with the last mode as a sum of one product a column."""
    *others, last = bases
    core = expand(core, (*others, None))
    if last is None or last.shape[1] > MOST_TERMS:
        return expand(core, (*[None] * len(others), last))
    terms = [core[..., k, None] * _column(last, k, core.ndim) for k in range(last.shape[1])]
    return sum(terms[1:], terms[0])


def unrolled_project(tensor: Array, bases: Matrices) -> Array:
    """`project`, with the last mode as one reduction."""
    *others, last = bases
    if last is None or last.shape[1] > MOST_COLUMNS:
        return project(tensor, bases)
    return project(_sum_products(tensor, last), (*others, None))


def unrolled_project_pair(tensor: Array, first: Matrices, second: Matrices) -> tuple[Array, Array]:
    """Two projections that share one reduction, so that a costly tensor need not be stored."""
    (*own, one), (*others, other) = first, second
    if one is None or other is None or one.shape[1] + other.shape[1] > MOST_COLUMNS:
        return unrolled_project(tensor, first), unrolled_project(tensor, second)
    sums, split = _sum_products(tensor, jnp.hstack([one, other])), one.shape[1]
    return project(sums[..., :split], (*own, None)), project(sums[..., split:], (*others, None))


@jax.custom_jvp
def _sum_products(tensor: Array, basis: Array) -> Array:
    """tensor @ basis, as a reduction of tuples (scale, *vector) that stand for scale * vector.

    Multiplying inside the reduction leaves the tensor with one use. With a use for each column,
    XLA charges for computing it that many times, and stores it instead.
    """

    def add(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        pairs = zip(first[1:], second[1:], strict=True)
        return jnp.ones_like(first[0]), *(first[0] * a + second[0] * b for a, b in pairs)

    columns = (_column(basis, k, tensor.ndim) for k in range(basis.shape[1]))
    operands = tensor, *(jnp.broadcast_to(column, tensor.shape) for column in columns)
    zeros = (jnp.zeros((), tensor.dtype),) * len(operands)
    scale, *sums = lax.reduce(operands, zeros, add, [tensor.ndim - 1])
    return jnp.stack([scale * total for total in sums], axis=-1)


_sum_products.defjvps(
    lambda tangent, _, tensor, basis: contract(tangent, basis, tensor.ndim - 1, 0),
    lambda tangent, _, tensor, basis: contract(tensor, tangent, tensor.ndim - 1, 0),
)


def _column(basis: Array, k: int, axes: int) -> Array:
    return jnp.expand_dims(basis[:, k], range(axes - 1))
