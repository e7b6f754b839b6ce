"""The fit itself, as a pure function of arrays and a plan."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.cells import (
    Reader,
    cell_reader,
    closed_form,
    closed_form_in_logs,
    penalty,
)
from posstend_jax.decomposition.curvature import Gram
from posstend_jax.decomposition.elementary import poisson_mean
from posstend_jax.decomposition.fista import fista
from posstend_jax.decomposition.newton import newton
from posstend_jax.decomposition.path import Solution, Stopping, follow_path
from posstend_jax.decomposition.plan import Plan
from posstend_jax.decomposition.problem import Problem, core_shape
from posstend_jax.decomposition.start import find_start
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

    whole = closed_form_in_logs(read(Tile(tiling, 0))) if tiling.count == 1 else None

    def write(done: Array, result: Array) -> Array:
        # Backwards, so that an overlap is written last by the tile that owns it.
        layer, tile = done // tiling.count, Tile(tiling, tiling.count - 1 - done % tiling.count)
        cells = read(tile)
        log_rate = cells.expand(cores[layer], problem.background)
        bound = penalty(lambdas[layer], cells.weights)
        if whole is not None:
            return result.at[layer].set(whole(log_rate, bound))
        hotspots = closed_form(cells.counts, poisson_mean(cells.population, log_rate), bound)
        return tile.put(result, hotspots.reshape(1, *cells.shape), tiling.mode + 1, layer)

    shape = problem.counts.shape
    layout = (math.prod(shape),) if tiling.count == 1 else shape
    result = jnp.zeros((len(lambdas), *layout), lambdas.dtype)
    return lax.fori_loop(0, len(lambdas) * tiling.count, write, result).reshape(-1, *shape)
