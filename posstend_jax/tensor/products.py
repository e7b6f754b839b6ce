"""Products of a tensor with one matrix a mode. No Kronecker or identity matrix is formed.

Below, X is the Kronecker product of the bases, which acts on tensors flattened in row-major order.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike

from posstend_jax.tensor.bases import Basis, Identity
from posstend_jax.tensor.sharding import call_automatically, explicit_layout

Matrices = tuple[Array | None, ...]

HIGHEST = lax.Precision.HIGHEST  # GPUs otherwise multiply float32 in TF32, with 10 bits.
SMALL = 2**14


def contract(tensor: Array, matrix: Array, mode: int, side: int) -> Array:
    """Sum `mode` of the tensor against axis `side` of the matrix, whose other axis replaces it."""
    dtype = jnp.result_type(tensor, matrix, float)
    tensor, matrix = tensor.astype(dtype), jnp.asarray(matrix, dtype)
    before, after = tensor.shape[:mode], tensor.shape[mode + 1 :]
    rows, length = math.prod(before), tensor.shape[mode]
    # Plain matrix products, in whichever form spares XLA transposing the tensor.
    if after and (rows == 1 or rows * matrix.size <= SMALL):
        left = matrix if side == 1 else _transposed(matrix)
        batch = (rows,) if rows > 1 else ()
        left, right = jnp.broadcast_to(left, batch + left.shape), tensor.reshape(*batch, length, -1)
        return jnp.matmul(left, right, precision=HIGHEST).reshape(*before, -1, *after)
    fibres = jnp.moveaxis(tensor, mode, -1).reshape(-1, length)
    if jax.default_backend() == "gpu":
        # For some shapes, XLA fails to compile a kernel that transposes and multiplies (JAX 0.10).
        fibres = lax.optimization_barrier(fibres)
    product = jnp.tensordot(fibres, matrix, (1, side), precision=HIGHEST)
    return jnp.moveaxis(product.reshape(*before, *after, -1), -1, mode)


def _transposed(matrix: Array) -> Array:
    """Rounding to full precision changes nothing, but stops XLA folding the transpose into the
    product, which on a CPU selects a kernel several times slower."""
    info = jnp.finfo(matrix.dtype)
    return lax.reduce_precision(matrix.T, info.nexp, info.nmant)


def expand(core: Array, bases: Matrices) -> Array:
    """X core. None is an identity."""
    for mode, basis in _expansion_order(core, bases):
        core = contract(core, basis, mode, 1)
    return core


def project(tensor: Array, bases: Matrices) -> Array:
    """X' tensor, the adjoint of `expand`."""
    for mode, basis in reversed(_expansion_order(tensor, bases)):
        tensor = contract(tensor, basis, mode, 0)
    return tensor


def inner_product(tensor: Array, other: Array) -> Array:
    """sum(tensor * other), where `other` has as many axes and is never broadcast."""
    pairs = zip(tensor.shape, other.shape, strict=True)
    totals = tuple(None if n == k else jnp.ones((n, 1), tensor.dtype) for n, k in pairs)
    return jnp.vdot(project(tensor, totals), other, precision=HIGHEST)


def _expansion_order(operand: Array, bases: Matrices) -> list[tuple[int, Array]]:
    """End at whichever outer mode grows more: the one large product then needs no transpose.

    Across devices the first mode always leads, so that `project` exchanges only core-sized sums.
    """
    order = [(mode, basis) for mode, basis in enumerate(bases) if basis is not None]
    first, last = (1 if b is None else b.shape[0] / b.shape[1] for b in (bases[0], bases[-1]))
    distributed = jax.typeof(operand).sharding.mesh.size > 1
    return order[::-1] if first > last and not distributed else order


def row_products(bases: Matrices) -> Matrices:
    """The products of each basis's distinct pairs of columns.

    Projecting weights W on these gives every distinct entry of X'WX (Currie, Durban and Eilers'
    array arithmetic), at about half the cost a mode of all pairs.
    """

    def pairs(basis: Array) -> Array:
        left, right = np.triu_indices(basis.shape[1])
        return basis[:, left] * basis[:, right]

    return tuple(None if basis is None else pairs(basis) for basis in bases)


def magnitudes(bases: Matrices) -> Matrices:
    """The bases of |X|."""
    return tuple(None if basis is None else jnp.abs(basis) for basis in bases)


def extreme_rows(bases: Matrices) -> Matrices:
    """Each basis's rows in which a column is largest. A core expands to about its largest there."""
    return tuple(None if basis is None else basis[jnp.abs(basis).argmax(0)] for basis in bases)


def gram_blocks(packed: Array, bases: Matrices) -> Array:
    """Arrange `project(W, row_products(bases))` as (*identity modes, block, block)."""
    free = [mode for mode, basis in enumerate(bases) if basis is None]
    sizes = [basis.shape[1] for basis in bases if basis is not None]
    packed = jnp.moveaxis(packed, free, range(len(free)))
    batch, block = packed.shape[: len(free)], math.prod(sizes)
    index = np.zeros((1, 1), np.int32)
    for size in sizes:
        pair = np.zeros((size, size), np.int32)
        pair[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
        pair = np.maximum(pair, pair.T)
        index = index[:, None, :, None] * (pair.max() + 1) + pair[None, :, None, :]
        index = index.reshape(2 * (index.shape[0] * size,))
    flat = packed.reshape(*batch, -1)
    return flat.at[..., index.ravel()].get(mode="promise_in_bounds").reshape(*batch, block, block)


def as_matrices(
    bases: Sequence[Basis], shape: tuple[int, ...], name: str, side: int = 0
) -> Matrices:
    """Check one basis a mode against `shape`, and turn identities into None."""
    if not isinstance(bases, Sequence) or len(bases) != len(shape):
        given = len(bases) if isinstance(bases, Sequence) else f"one {type(bases).__name__}"
        raise ValueError(
            f"{name} needs a tuple of {len(shape)} bases, one for each mode of a tensor of shape "
            f"{shape}, but got {given}. Use None for an identity."
        )
    for mode, (basis, length) in enumerate(zip(bases, shape, strict=True)):
        found = (length, length) if basis is None else np.shape(basis)
        if len(found) != 2 or found[side] != length or 0 in found:
            raise ValueError(
                f"{name}[{mode}] must be a matrix with {length} {('rows', 'columns')[side]}, the "
                f"length of mode {mode} of shape {shape}, but has shape {found}."
            )
    return tuple(None if b is None or isinstance(b, Identity) else b for b in bases)  # type: ignore


@partial(jax.jit, static_argnames="mode")
def mode_product(tensor: ArrayLike, matrix: Basis, mode: int) -> Array:
    """The mode-n product: an (m, n) matrix turns a mode of length n into one of length m.

    >>> mode_product(jnp.ones((2, 3, 4)), jnp.ones((5, 3)), 1).shape
    (2, 5, 4)
    """
    tensor = jnp.asarray(tensor)
    if not -tensor.ndim <= mode < tensor.ndim:
        raise ValueError(f"a tensor of shape {tensor.shape} has no mode {mode}")
    bases = [matrix if k == mode % tensor.ndim else None for k in range(tensor.ndim)]
    return _sharded_expand(tensor, as_matrices(bases, tensor.shape, "matrix", side=1))


@jax.jit
def tucker(core: ArrayLike, bases: Sequence[Basis]) -> Array:
    """Multiply a core by one basis a mode. Leading axes of the core, such as lambdas, are kept.

    >>> tucker(jnp.ones((16, 2, 3)), (jnp.ones((10, 2)), None)).shape
    (16, 10, 3)
    """
    core = jnp.asarray(core)
    leading = max(core.ndim - len(bases), 0) if isinstance(bases, Sequence) else 0
    matrices = as_matrices(bases, core.shape[leading:], "bases", side=1)
    return _sharded_expand(core, (None,) * leading + matrices)


@jax.jit
def weighted_gram(weights: ArrayLike, bases: Sequence[Basis]) -> Array:
    """X' diag(weights) X, where X is the Kronecker product of the bases.

    With identity modes the matrix is block diagonal, and only its blocks are returned, with
    shape (*lengths of the identity modes, block, block).

    >>> weighted_gram(jnp.ones((10, 7)), (jnp.ones((10, 2)), jnp.ones((7, 3)))).shape
    (6, 6)
    >>> weighted_gram(jnp.ones((10, 7)), (None, jnp.ones((7, 3)))).shape
    (10, 3, 3)
    """
    weights = jnp.asarray(weights)
    matrices = as_matrices(bases, weights.shape, "bases")

    def gram(weights: Array, bases: Matrices) -> Array:
        return gram_blocks(project(weights, row_products(bases)), bases)

    return call_automatically(gram, PartitionSpec(), weights, matrices)


def _sharded_expand(core: Array, bases: Matrices) -> Array:
    """The result is split like the core along identity modes, and else like the basis's rows."""
    modes = zip(explicit_layout(core), bases, strict=True)
    layout = [axes if basis is None else explicit_layout(basis)[0] for axes, basis in modes]
    return call_automatically(expand, PartitionSpec(*layout), core, bases)
