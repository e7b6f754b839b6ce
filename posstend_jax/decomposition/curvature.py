"""Linear systems in X'WX, the curvature of the likelihood in the background core.

Identity modes make the matrix block diagonal. Blocks of moderate size are factorised; beyond that
the matrix is never formed, and systems are solved by preconditioned conjugate gradients.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike

from posstend_jax.decomposition.cells import Cells
from posstend_jax.tensor.products import (
    HIGHEST,
    Matrices,
    expand,
    gram_blocks,
    magnitudes,
    project,
    row_products,
)
from posstend_jax.tensor.tiling import Tile, Tiling, core_axis, sweep

LARGEST_BLOCK = 1024
LARGEST_BASIS = 64

Operator = Callable[[Array], Array]


class Curvature(NamedTuple):
    """Maps of cores: X'WX + ridge, nearly its inverse, and a bound on |X'WX| times a core."""

    multiply: Operator
    solve: Operator
    amplify: Operator

    def refined(self, right: Array) -> Array:
        """`solve`, corrected once by its own residual."""
        first = self.solve(right)
        return first + self.solve(right - self.multiply(first))


class Gram:
    """Builds X'WX in two stages: `summarise` each tile's weights, and `invert` their sweep."""

    def __init__(self, bases: Matrices, shape: tuple[int, ...], tiling: Tiling) -> None:
        sizes = [basis.shape[1] for basis in bases if basis is not None]
        blocks = math.prod(n for n, basis in zip(shape, bases, strict=True) if basis is None)
        block = math.prod(sizes)
        self.bases, self.tiling = bases, tiling
        self.direct = (
            block <= LARGEST_BLOCK
            and max(sizes, default=0) <= LARGEST_BASIS
            and blocks * block**2 <= max(math.prod(shape), 4 * LARGEST_BLOCK**2)
        )
        self.pairs = row_products(bases) if self.direct else bases
        self.axis = core_axis(tiling, bases) if self.direct else tiling.mode

    def summarise(self, cells: Cells, weights: Array) -> Array:
        """A tile's share of the matrix's entries, or just its weights, to gather along `axis`."""
        return cells.project(weights, self.pairs) if self.direct else weights.reshape(cells.shape)

    def invert(
        self, summary: Array, ridge: ArrayLike, accuracy: float = 1e-2, limit: int = 200
    ) -> Curvature:
        """Conjugate gradients cut the residual by the factor `accuracy`, or take `limit` steps."""
        if self.direct:
            return _factorised(gram_blocks(summary, self.bases), self.bases, ridge)

        def through(values: Callable[[Tile], Array | float], bases: Matrices) -> Array:
            def visit(tile: Tile) -> tuple[Array]:
                weights = tile.blank_overlap(tile.take(summary), 0)
                return (project(weights * values(tile), tile.bases(bases)),)

            return sweep(visit, self.tiling, [core_axis(self.tiling, bases)])[0]

        def multiply(core: Array, bases: Matrices) -> Array:
            return through(lambda tile: expand(tile.core(core, bases), tile.bases(bases)), bases)

        diagonal = through(lambda _: 1.0, squares(self.bases)) + ridge
        precondition = kronecker_preconditioner(self.bases, diagonal)

        def ridged(core: Array) -> Array:
            return multiply(core, self.bases) + ridge * core

        return Curvature(
            ridged,
            lambda right: conjugate_gradients(ridged, right, precondition, accuracy, limit),
            lambda core: multiply(core, magnitudes(self.bases)),
        )


def squares(bases: Matrices) -> Matrices:
    """Bases on which the weights project to the diagonal of X'WX."""
    return tuple(None if basis is None else basis**2 for basis in bases)


def kronecker_preconditioner(bases: Matrices, diagonal: Array) -> Operator:
    """An inverse of X'WX that has its diagonal right, and the correlations of constant weights."""

    def inverse_correlation(basis: Array) -> Array:
        unit = basis / jnp.maximum(jnp.linalg.norm(basis, axis=0, keepdims=True), 1e-12)
        one = jnp.eye(basis.shape[1], dtype=basis.dtype)
        correlation = jnp.matmul(unit.T, unit, precision=HIGHEST) + 1e-3 * one
        return cho_solve((jnp.linalg.cholesky(correlation), True), one)

    inverses = tuple(None if basis is None else inverse_correlation(basis) for basis in bases)
    scale = lax.rsqrt(diagonal)
    return lambda core: scale * expand(scale * core, inverses)


def conjugate_gradients(
    multiply: Operator, right: Array, precondition: Operator, accuracy: float, limit: int
) -> Array:
    """Solve until the residual, in the preconditioner's norm, has shrunk by `accuracy`.

    Unlike that of `jax.scipy.sparse.linalg.cg`, this norm does not depend on the scale of each
    coefficient, which can span many decades.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, energy, count = state
        image = multiply(direction)
        bend = jnp.sum(direction * image)
        length = jnp.where(bend > 0, energy / bend, 0)
        solution, residual = solution + length * direction, residual - length * image
        smoothed = precondition(residual)
        left = jnp.where(bend > 0, jnp.sum(residual * smoothed), 0)
        return solution, residual, smoothed + left / energy * direction, left, count + 1

    smoothed = precondition(right)
    initial = jnp.sum(right * smoothed)
    return lax.while_loop(
        lambda state: (state[3] > accuracy**2 * initial) & (state[4] < limit),
        step,
        (0 * smoothed, right, smoothed, initial, jnp.zeros_like(initial, jnp.int32)),
    )[0]


def _factorised(blocks: Array, bases: Matrices, ridge: ArrayLike) -> Curvature:
    free = [mode for mode, basis in enumerate(bases) if basis is None]
    front = range(len(free))
    row, column = (lax.broadcasted_iota(jnp.int32, blocks.shape, len(free) + k) for k in (0, 1))
    # Rounding can make a singular matrix indefinite. Lifting the diagonal shortens a step slightly
    # and does not move the point that the steps converge to.
    lift = 1 + 4 * math.sqrt(blocks.shape[-1]) * float(jnp.finfo(blocks.dtype).eps)
    lifted = jnp.where(row == column, lift * blocks + ridge, blocks).mT  # LAPACK's own order.
    upper = lax.linalg.cholesky(lifted, symmetrize_input=False).mT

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
