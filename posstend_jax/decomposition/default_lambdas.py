"""The default grid of lambdas."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.decomposition.derivatives import differentiable_solve
from posstend_jax.decomposition.objective.cells import cell_reader
from posstend_jax.decomposition.objective.exp_log import poisson_mean
from posstend_jax.decomposition.objective.problem import Problem
from posstend_jax.decomposition.solvers.plan import Plan, make_plan
from posstend_jax.tensor.tiling import Tile, core_axis, plan_tiles, sweep

GRID_SIZE = 16
LEAST_SPAN = 10


def default_lambdas(plan: Plan, problem: Problem) -> Array:
    """A geometric grid, down from the least lambda that gives no hot-spot.

    It ends at a tenth of that, or lower, at the mean size of the gradients, when one huge outlier
    has set the top far above everything else.
    """
    dtype, shape = problem.dtype, problem.counts.shape
    plain = problem._replace(
        weights=jnp.ones((1,) * len(shape), dtype), hotspot=(None,) * len(shape)
    )
    newton = replace(make_plan(plain), dense=False, values=plan.values, shards=plan.shards)
    core = differentiable_solve(newton, plain, jnp.full(1, jnp.inf, dtype)).background[0]

    tiling = plan_tiles(shape, plan.tile_cells(), plan.shards)
    read = cell_reader(problem, tiling)

    def scores(tile: Tile) -> Array:
        cells = read(tile)
        mean = poisson_mean(cells.population, cells.expand(core, problem.background))
        return cells.project(mean - cells.counts, problem.hotspot)

    def summarise(scores: Array, weights: Array) -> tuple[Array, Array]:
        usable = (weights > 0) & (weights < jnp.inf)
        entry = jnp.where(usable, jnp.abs(scores) / jnp.where(usable, weights, 1), 0)
        return entry.max(), jnp.stack([entry.sum(), (entry > 0).sum(dtype=dtype)])

    if problem.cellwise:  # The scores are a whole tensor, so summarise each tile's.

        def visit(tile: Tile) -> tuple[Array, Array]:
            top, sums = summarise(scores(tile), tile.take(problem.weights))
            return top * (jnp.arange(tiling.count) == tile.number), sums

        tops, sums = sweep(visit, tiling, (None, None))
    else:
        (whole,) = sweep(lambda tile: [scores(tile)], tiling, [core_axis(tiling, problem.hotspot)])
        tops, sums = summarise(whole, problem.weights)

    # Just above the largest gradient, so that rounding cannot leave a hot-spot. A perfect fit has
    # no gradient to go by.
    top = jnp.maximum(1.001 * tops.max(), 1e-2)
    bottom = jnp.clip(sums[0] / jnp.maximum(sums[1], 1), 1e-3, top / LEAST_SPAN)
    return top * (bottom / top) ** jnp.linspace(0, 1, GRID_SIZE, dtype=dtype)
