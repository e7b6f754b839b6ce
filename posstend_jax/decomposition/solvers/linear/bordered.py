"""Systems in X'WX with a few more rows and columns for covariates, by its Schur complement."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from posstend_jax.decomposition.objective.design import Design, Shares
from posstend_jax.decomposition.solvers.linear.cholesky import factorised
from posstend_jax.decomposition.solvers.linear.curvature import Curvature, Operator
from posstend_jax.tensor.products import HIGHEST

LIFT = 64  # Roundings added to the diagonal, since a difference of sums can come out indefinite.


def bordered(inner: Curvature, design: Design, border: Shares, ridge: ArrayLike) -> Curvature:
    """[[inner, cross'], [cross, corner]], where `design.border` gave the last rows."""
    cross, corner = design.finish_border(border)
    spanned = lax.map(inner.solve, cross)
    modes = list(range(1, cross.ndim))
    complement = corner - jnp.tensordot(cross, spanned, (modes, modes), precision=HIGHEST)
    complement += jnp.diag(LIFT * float(jnp.finfo(corner.dtype).eps) * jnp.diagonal(corner))
    outer = factorised(complement, (complement,), ridge)

    def down(rows: Array, part: Array) -> Array:
        return jnp.tensordot(rows, part, part.ndim, precision=HIGHEST)

    def up(rows: Array, coefficients: Array) -> Array:
        return jnp.tensordot(coefficients, rows, 1, precision=HIGHEST)

    def solve(right: Array) -> Array:
        core, coefficients = design.unpack(right)
        core = inner.solve(core)
        coefficients = outer.solve(coefficients - down(cross, core))
        return design.pack(core - up(spanned, coefficients), coefficients)

    def times(block: Operator, cross: Array, corner: Array) -> Operator:
        def apply(smooth: Array) -> Array:
            core, coefficients = design.unpack(smooth)
            last = down(cross, core) + down(corner, coefficients) + ridge * coefficients
            return design.pack(block(core) + up(cross, coefficients), last)

        return apply

    return Curvature(
        times(inner.multiply, cross, corner), solve, times(inner.amplify, abs(cross), abs(corner))
    )
