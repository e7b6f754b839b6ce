"""The quadratic penalty on the background core, core' P core / 2.

P is a sum of Kronecker products, and is never formed. Each term has a matrix R for its own mode.
Its other modes have None, an identity, unless their bases were changed.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.tensor.products import Matrices, expand, magnitudes


class Roughness(NamedTuple):
    """P, which is false if it has no term."""

    terms: tuple[Matrices, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.terms)

    def own(self, mode: int) -> Array | None:
        """A mode's matrix, while no basis has been changed."""
        return next((term[mode] for term in self.terms if term[mode] is not None), None)

    def multiply(self, core: Array) -> Array:
        """P core: the penalty's gradient."""
        return functools.reduce(operator.add, (expand(core, term) for term in self.terms))

    def amplify(self, core: Array) -> Array:
        """A bound on |P| core."""
        return Roughness(tuple(map(magnitudes, self.terms))).multiply(core)

    def diagonal(self, like: Array) -> Array:
        """That of P, laid out like a core."""
        columns = (tuple(m if m is None else jnp.diag(m)[:, None] for m in t) for t in self.terms)
        one = jnp.ones((1,) * like.ndim, like.dtype)
        return sum((expand(one, term) for term in columns), jnp.zeros_like(like))

    def links(self, bases: Matrices) -> dict[int, Matrices]:
        """By mode, the terms on identity modes, which tie the blocks of X'WX together."""
        free = [mode for mode, basis in enumerate(bases) if basis is None]
        return {mode: term for term in self.terms for mode in free if term[mode] is not None}

    def blocks(self, bases: Matrices) -> Array:
        """P's part in the diagonal blocks of X'WX. It broadcasts against `gram_blocks`."""
        free = [mode for mode, basis in enumerate(bases) if basis is None]
        dtype = next(matrix.dtype for matrix in self.terms[0] if matrix is not None)

        def of_term(term: Matrices) -> Array:
            block = jnp.ones((1,) * (len(free) + 2), dtype)
            for mode, (matrix, basis) in enumerate(zip(term, bases, strict=True)):
                if basis is not None:
                    one = jnp.eye(basis.shape[1], dtype=dtype)
                    block = jnp.kron(block, one if matrix is None else matrix)
                elif matrix is not None:
                    others = [k for k in range(block.ndim) if k != free.index(mode)]
                    block *= jnp.expand_dims(jnp.diag(matrix), others)
            return block

        return functools.reduce(operator.add, map(of_term, self.terms))

    def between_blocks(self, bases: Matrices) -> "Roughness":
        """The rest of P."""
        return Roughness(
            tuple(
                tuple(m - jnp.diag(jnp.diag(m)) if k == mode else m for k, m in enumerate(term))  # type: ignore
                for mode, term in self.links(bases).items()
            )
        )


def is_semidefinite(matrix: Array) -> Array:
    """To rounding. A dominant diagonal, such as a graph's, spares the factorisation."""
    matrix, eps = lax.stop_gradient(matrix), float(jnp.finfo(jnp.float32).eps)
    sums = jnp.abs(matrix).sum(1)
    slack = 64 * eps * sums.max()

    def factorises() -> Array:
        lifted = matrix + slack * jnp.eye(len(matrix), dtype=matrix.dtype)
        return jnp.isfinite(lax.linalg.cholesky(lifted, symmetrize_input=False)).all()

    dominant = (2 * jnp.diag(matrix) + slack >= sums).all()
    return jnp.isfinite(sums).all() & lax.cond(dominant, lambda: jnp.array(True), factorises)
