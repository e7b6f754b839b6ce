"""The fit itself, as a pure function of arrays and a plan."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import (
    Reader,
    cell_reader,
    closed_form,
    observed_log_rate,
    penalty,
)
from posstend_jax.decomposition.objective.problem import Problem, core_shape
from posstend_jax.decomposition.solvers.fista import fista
from posstend_jax.decomposition.solvers.gram import Gram
from posstend_jax.decomposition.solvers.newton import newton
from posstend_jax.decomposition.solvers.path import Solution, Stopping, follow_path
from posstend_jax.decomposition.solvers.plan import Plan
from posstend_jax.decomposition.solvers.start import find_start
from posstend_jax.tensor.tiling import Tile, Tiling, plan_tiles


def solve(plan: Plan, problem: Problem, lambdas: Array) -> Solution:
    """A solution for each lambda. Those of bad values are NaN, and not converged."""
    shape, size = problem.counts.shape, problem.counts.size
    batch = plan.batch(size, len(lambdas))
    tile = plan.tile_cells(batch) if plan.solver == "newton" else size
    tiling = plan_tiles(shape, tile, plan.shards)
    read, gram = cell_reader(problem, tiling), Gram(problem.background, shape, tiling)
    start = find_start(problem, read, gram)

    def solve_one(background: Array, hotspot: Array | None, lam: Array) -> Solution:
        valid = start.valid & (lam > 0)
        steps = jnp.where(valid, plan.max_steps, 0).astype(jnp.int32)
        stop = Stopping(plan.tolerance * start.unit(lam), steps)
        if hotspot is None:
            found = newton(read, gram, background, lam, stop)
        else:
            found = fista(problem, read(Tile(tiling, 0)), gram, background, hotspot, lam, stop)
        background, hotspot, residual = jax.tree.map(
            lambda leaf: jnp.where(valid, leaf, jnp.nan),
            (found.background, found.hotspot, found.residual),
        )
        return Solution(background, hotspot, found.converged & valid, found.steps, residual)

    hotspot = None
    if plan.solver == "fista":
        hotspot = jnp.zeros(core_shape(shape, problem.hotspot), lambdas.dtype)
    found = follow_path(solve_one, start.core, hotspot, lambdas, batch, plan.dense)
    if plan.solver == "newton" and plan.dense:
        found = found._replace(
            hotspot=_dense_hotspots(problem, read, tiling, found.background, lambdas)
        )
    return found


def _dense_hotspots(
    problem: Problem, read: Reader, tiling: Tiling, cores: Array, lambdas: Array
) -> Array:
    """Every lambda's hot-spots, written straight into the result a tile at a time."""
    shape = problem.counts.shape

    def write_tile(done: Array | int, result: Array) -> Array:
        # Backwards, so that an overlap is written last by the tile that owns it.
        tile = Tile(tiling, tiling.count - 1 - done)
        cells = read(tile)
        observed = observed_log_rate(cells)  # Spares each lambda an exponential.

        def write(layer: Array, result: Array) -> Array:
            log_rate = cells.expand(cores[layer], problem.background)
            bound = penalty(lambdas[layer], cells.weights)
            hotspots = closed_form(cells, log_rate, bound, observed > log_rate)
            if tiling.count == 1:
                return result.at[layer].set(hotspots)
            return tile.put(result, hotspots[None], tiling.mode + 1, layer)

        return lax.fori_loop(0, len(lambdas), write, result)

    layout = (math.prod(shape),) if tiling.count == 1 else shape
    result = jnp.zeros((len(lambdas), *layout), lambdas.dtype)
    return lax.fori_loop(0, tiling.count, write_tile, result).reshape(-1, *shape)
