"""Systems in X'WX by preconditioned conjugate gradients, which never form the matrix."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike

from posstend_jax.decomposition.solvers.linear.curvature import Curvature, Operator
from posstend_jax.tensor.products import HIGHEST, Matrices, expand, magnitudes, project
from posstend_jax.tensor.tiling import Tile, Tiling, core_axis, sweep

MOST_STEPS = 20_000  # For a solution to the finest accuracy.


def iterated(
    summary: Array, bases: Matrices, tiling: Tiling, ridge: ArrayLike, accuracy: float, limit: int
) -> Curvature:
    """`summary` is the diagonal of W, as a whole tensor."""

    def through(values: Callable[[Tile], Array | float], bases: Matrices) -> Array:
        def visit(tile: Tile) -> tuple[Array]:
            weights = tile.blank_overlap(tile.take(summary), 0)
            return (project(weights * values(tile), tile.bases(bases)),)

        return sweep(visit, tiling, [core_axis(tiling, bases)])[0]

    def multiply(core: Array, bases: Matrices) -> Array:
        return through(lambda tile: expand(tile.core(core, bases), tile.bases(bases)), bases)

    diagonal = through(lambda _: 1.0, squares(bases)) + ridge
    precondition = kronecker_preconditioner(bases, diagonal)

    def ridged(core: Array) -> Array:
        return multiply(core, bases) + ridge * core

    return Curvature(
        ridged,
        lambda right: conjugate_gradients(ridged, right, precondition, accuracy, limit),
        lambda core: multiply(core, magnitudes(bases)),
    )


def finest_accuracy(like: Array) -> float:
    """The smallest `accuracy` that is worth asking for in this array's dtype."""
    return max(1e-8, 10 * float(jnp.finfo(like.dtype).eps))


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
