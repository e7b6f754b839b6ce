"""The default grid of lambdas."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.decomposition.derivatives import differentiable_solve
from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Design
from posstend_jax.decomposition.objective.lasso import Structure
from posstend_jax.decomposition.objective.likelihood import score
from posstend_jax.decomposition.objective.problem import Problem
from posstend_jax.decomposition.solvers.plan import Plan, make_plan

GRID_SIZE = 16
LEAST_SPAN = 10


def default_lambdas(plan: Plan, problem: Problem) -> Array:
    """A geometric grid, down from the least lambda that gives no hot-spot.

    It ends at a tenth of that, or lower, at the mean size of the gradients, when one huge outlier
    has set the top far above everything else.
    """
    dtype, shape = problem.dtype, problem.counts.shape
    plain = problem._replace(
        weights=jnp.ones((1,) * len(shape), dtype),
        hotspot=(None,) * len(shape),
        structure=Structure(),
    )
    newton = replace(make_plan(plain), dense=False, values=plan.values, shards=plan.shards)
    smooth = differentiable_solve(newton, plain, jnp.full(1, jnp.inf, dtype)).background[0]

    design = Design(problem, plan.tiling(problem))

    def scores(cells: Cells) -> Array:
        return cells.project(score(cells, design.mean(cells, smooth)), problem.hotspot)

    def summarise(scores: Array, weights: Array) -> tuple[Array, Array]:
        usable = (weights > 0) & (weights < jnp.inf)
        entry = jnp.where(
            usable, problem.structure.strength(scores) / jnp.where(usable, weights, 1), 0
        )
        return entry.max(), jnp.stack([entry.sum(), (entry > 0).sum(dtype=dtype)])

    if problem.cellwise:  # The scores are a whole tensor, so summarise each tile's.

        def visit(cells: Cells) -> tuple[Array, Array]:
            top, sums = summarise(scores(cells), cells.tile.take(problem.weights))
            return top * (jnp.arange(design.tiling.count) == cells.tile.number), sums

        tops, sums = design.sweep(visit, (None, None))
    else:
        tops, sums = summarise(design.sweep(scores, design.hotspot_axis), problem.weights)

    # Just above the largest gradient, so that rounding cannot leave a hot-spot. A perfect fit has
    # no gradient to go by.
    top = jnp.maximum(1.001 * tops.max(), 1e-2)
    bottom = jnp.clip(sums[0] / jnp.maximum(sums[1], 1), 1e-3, top / LEAST_SPAN)
    return top * (bottom / top) ** jnp.linspace(0, 1, GRID_SIZE, dtype=dtype)
