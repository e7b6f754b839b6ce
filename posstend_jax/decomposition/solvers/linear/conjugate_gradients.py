"""Systems in X'WX by preconditioned conjugate gradients, which never form the matrix."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike

from posstend_jax.decomposition.objective.design import Design
from posstend_jax.decomposition.objective.roughness import Roughness
from posstend_jax.decomposition.solvers.linear.curvature import Curvature, Operator
from posstend_jax.tensor.products import HIGHEST, Matrices, expand, magnitudes, project
from posstend_jax.tensor.tiling import Tile, core_axis, sweep

MOST_STEPS = 20_000  # For a solution to the finest accuracy.


def iterated(
    summary: Array, design: Design, ridge: ArrayLike, accuracy: float, limit: int
) -> Curvature:
    """`summary` is the diagonal of W, as a whole tensor."""
    bases, tiling, roughness = design.bases, design.tiling, design.roughness

    def through(values: Callable[[Tile], Array | float], bases: Matrices) -> Array:
        def visit(tile: Tile) -> tuple[Array]:
            weights = tile.blank_overlap(tile.take(summary), 0)
            return (project(weights * values(tile), tile.bases(bases)),)

        return sweep(visit, tiling, [core_axis(tiling, bases)])[0]

    def multiply(core: Array, bases: Matrices) -> Array:
        return through(lambda tile: expand(tile.core(core, bases), tile.bases(bases)), bases)

    diagonal = through(lambda _: 1.0, squares(bases)) + ridge
    precondition = kronecker_preconditioner(bases, diagonal, roughness)

    def ridged(core: Array) -> Array:
        return multiply(core, bases) + ridge * core + (roughness.multiply(core) if roughness else 0)

    return Curvature(
        ridged,
        lambda right: conjugate_gradients(ridged, right, precondition, accuracy, limit),
        lambda core: (
            multiply(core, magnitudes(bases)) + (roughness.amplify(core) if roughness else 0)
        ),
    )


def linked(blocks: Curvature, between: Roughness, accuracy: float, limit: int) -> Curvature:
    """Factorised blocks that a roughness ties together. The steps never touch the tensor."""

    def multiply(core: Array) -> Array:
        return blocks.multiply(core) + between.multiply(core)

    return Curvature(
        multiply,
        lambda right: conjugate_gradients(multiply, right, blocks.solve, accuracy, limit),
        lambda core: blocks.amplify(core) + between.amplify(core),
    )


def finest_accuracy(like: Array) -> float:
    """The smallest `accuracy` that is worth asking for in this array's dtype."""
    return max(1e-8, 10 * float(jnp.finfo(like.dtype).eps))


def squares(bases: Matrices) -> Matrices:
    """Bases on which the weights project to the diagonal of X'WX."""
    return tuple(None if basis is None else basis**2 for basis in bases)


def kronecker_preconditioner(bases: Matrices, diagonal: Array, roughness: Roughness) -> Operator:
    """An inverse of X'WX that has its diagonal right, and the correlations of constant weights.

    `diagonal` leaves out the roughness, which joins each mode's correlations by its share.
    """
    whole = diagonal + roughness.diagonal(diagonal) if roughness else diagonal

    def inverse_correlation(mode: int, basis: Array) -> Array:
        gram = jnp.matmul(basis.T, basis, precision=HIGHEST)
        one = jnp.eye(len(gram), dtype=basis.dtype)
        if roughness:
            gram *= diagonal.mean() / jnp.maximum(jnp.trace(gram), 1e-24)
        for term in roughness.terms:
            matrix = one if (own := term[mode]) is None else own
            share = Roughness((term,)).diagonal(diagonal).mean()
            gram += matrix * share / jnp.maximum(jnp.trace(matrix), 1e-24)
        unit = lax.rsqrt(jnp.maximum(jnp.diag(gram), 1e-24))
        return cho_solve(
            (jnp.linalg.cholesky(gram * jnp.outer(unit, unit) + 1e-3 * one), True), one
        )

    inverses = tuple(None if b is None else inverse_correlation(k, b) for k, b in enumerate(bases))
    scale = lax.rsqrt(whole)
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
