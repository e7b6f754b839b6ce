"""Standardise the covariates: take out what the background spans, and make the rest orthonormal.

The solvers then meet a well-conditioned problem whatever the covariates' units and offsets, and a
covariate that adds nothing gets a coefficient of 0. Only the recipe is stored, never its result.

A roughness counts as more cells: what the background can follow only at a cost is not spanned.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Design, amplification
from posstend_jax.decomposition.objective.problem import Problem, Standardising
from posstend_jax.decomposition.solvers.linear.gram import Gram
from posstend_jax.tensor.products import HIGHEST
from posstend_jax.tensor.tiling import Tiling

# A covariate is spanned when the rest of it is less than its size over this.
LARGEST_AMPLIFICATION = {"float32": 1e4, "float64": 1e6}

product = partial(jnp.tensordot, precision=HIGHEST)


class Round(NamedTuple):
    """Most covariates are `decided` in one round. One that nearly cancels needs another, which
    measures what is left of it in the cells themselves, and so with all its digits."""

    recipe: Standardising
    kept: Array
    decided: Array
    number: Array


def standardise_covariates(problem: Problem, tiling: Tiling) -> Standardising:
    """The recipe for the observed cells. It is a change of variables, and has no derivative."""
    problem = lax.stop_gradient(problem)
    plain, count = Design(problem, tiling), problem.covariate_count
    gram = Gram(plain)

    def observed(cells: Cells) -> Array:
        return (cells.population > 0).astype(problem.dtype)

    summary, total = plain.sweep(
        lambda cells: (gram.summarise(cells, observed(cells)), observed(cells).sum()),
        (gram.axes, None),
    )
    inverse, total = gram.inverse(summary), jnp.maximum(total, 1)

    def refine(state: Round) -> Round:
        now = state.recipe
        design = Design(problem._replace(standardising=now), tiling)
        shares = design.sweep(
            lambda cells: design.border(cells, observed(cells)), design.border_axes
        )
        cross, square = design.finish_border(shares)
        spanned = lax.map(inverse, cross)
        left = square - product(spanned.reshape(count, -1), cross.reshape(count, -1), (1, 1))
        before = jnp.abs(jnp.diagonal(square)) / total
        sizes = jnp.where(state.number == 0, jnp.sqrt(before), now.sizes)
        now = Standardising(now.spanned + spanned, now.mixing, sizes)
        return Round(*_orthonormalise(now, left / total, before), state.number + 1)

    zeros = partial(jnp.zeros, dtype=problem.dtype)
    first = Standardising(
        zeros((count, *plain.core_shape)), jnp.eye(count, dtype=problem.dtype), zeros(count)
    )
    end = lax.while_loop(
        lambda state: ~state.decided & (state.number <= 2 * count),
        refine,
        Round(first, jnp.zeros(count, bool), jnp.array(False), jnp.array(0)),
    )
    return _combined(end.recipe, jnp.diag(end.kept.astype(problem.dtype)))


def _orthonormalise(
    now: Standardising, moments: Array, before: Array
) -> tuple[Standardising, Array, Array]:
    """Gram-Schmidt in the order given, up to the first covariate that rounding leaves in doubt.

    `moments` are their mean products, and `before` their mean squares with the background still in.
    """
    count, dtype = len(moments), moments.dtype
    doubt = float(jnp.finfo(dtype).eps) ** 0.5 * before

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        change, decided = state
        column = change[:, k]
        products = product(product(column, moments, 1), change, 1)
        size = amplification(now._replace(mixing=product(now.mixing, column, 1)))
        negligible = (size / LARGEST_AMPLIFICATION[dtype.name]) ** 2
        kept = decided & (products[k] > jnp.maximum(doubt[k], negligible))
        shares = jnp.where(jnp.arange(count) > k, products / products[k], 0)
        reduced = (change - jnp.outer(column, shares)).at[:, k].multiply(lax.rsqrt(products[k]))
        return (jnp.where(kept, reduced, change), kept | (decided & (doubt[k] <= negligible))), kept

    first = jnp.eye(count, dtype=dtype), jnp.array(True)
    (change, decided), kept = lax.scan(eliminate, first, jnp.arange(count))
    return _combined(now, change), kept, decided


def _combined(now: Standardising, change: Array) -> Standardising:
    """The recipe for the combinations of standardised covariates in the columns of `change`."""
    return Standardising(
        product(change.T, now.spanned, 1), product(now.mixing, change, 1), now.sizes
    )
