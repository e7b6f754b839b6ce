"""Derivatives of the fit, from its optimality condition rather than its iterations.

Hold fixed which hot-spot coefficients are non-zero, and their signs. The fit then solves
gradient(cores, data) = 0, so d cores = -Hessian^-1 (the change in the gradient at fixed cores).
Reverse mode is JAX's transpose of that. Lambdas are taken one at a time and recomputed on the way
back, so memory grows with neither their number nor the solver's steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import Cells, cell_reader, penalty
from posstend_jax.decomposition.objective.exp_log import poisson_mean
from posstend_jax.decomposition.objective.problem import Problem
from posstend_jax.decomposition.solvers.conjugate_gradients import conjugate_gradients, squares
from posstend_jax.decomposition.solvers.gram import Gram
from posstend_jax.decomposition.solvers.path import Solution
from posstend_jax.decomposition.solvers.plan import Plan
from posstend_jax.decomposition.solvers.solve import solve
from posstend_jax.tensor.tiling import Tile, plan_tiles

RIDGE = 1e-9  # Keeps derivatives finite for coefficients that no cell determines.
CONJUGATE_STEPS = 20_000

Cores = tuple[Array, Array]
# Given f(problem, lambda), its value and its change along the tangent of those two.
Pushforward = Callable[[Callable[[Problem, Array], Any]], tuple[Any, Any]]

differentiable_solve = jax.custom_jvp(solve, nondiff_argnums=(0,))


@partial(differentiable_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    problem, lambdas = primals
    found = differentiable_solve(plan, problem, lambdas)
    leaves, structure = jax.tree.flatten(problem)
    *leaf_tangents, lambdas_tangent = jax.tree.leaves(tangents)

    @partial(jax.checkpoint, prevent_cse=False)
    def one(point: tuple) -> tuple[Array, Array | None]:
        background, hotspot, lam, lam_tangent = point
        values: list[Any] = [*leaves, lam]
        directions = enumerate([*leaf_tangents, lam_tangent])
        moving: dict[int, Any] = {k: t for k, t in directions if _is_moving(t)}

        def push(function: Callable[[Problem, Array], Any]) -> tuple[Any, Any]:
            def of_moving(new: dict[int, Any]) -> Any:
                *data, lam = (new.get(k, value) for k, value in enumerate(values))
                return function(structure.unflatten(data), lam)

            return jax.jvp(of_moving, ({k: values[k] for k in moving},), (moving,))

        if problem.cellwise:
            background, hotspot = _cellwise(problem, lam, background, push)
            return background, hotspot if plan.dense else None
        return _general(problem, (background, hotspot), push)

    hotspots = None if problem.cellwise else found.hotspot
    lambdas_tangent = lambdas_tangent if _is_moving(lambdas_tangent) else None
    background, hotspot = lax.map(one, (found.background, hotspots, lambdas, lambdas_tangent))
    none = np.zeros(lambdas.shape, jax.dtypes.float0)
    return found, Solution(background, hotspot, none, none, jnp.zeros_like(found.residual))  # type: ignore


def _cellwise(problem: Problem, lam: Array, core: Array, push: Pushforward) -> Cores:
    """The hot-spots have a closed form, which leaves a system in the background core alone.

    A hot-spot's score is sign * penalty and its fitted mean y + sign * penalty. Any other cell's
    score is mu - y.
    """

    def inputs(problem: Problem, lam: Array) -> tuple[Array, ...]:
        cells = _whole(problem)
        log_rate = cells.expand(core, problem.background)
        return cells.counts, cells.population, log_rate, penalty(lam, cells.weights)

    cells, bases = _whole(problem), problem.background
    (y, n, log_rate, bound), (dy, dn, d_log_rate, d_bound) = push(inputs)
    rate = poisson_mean(jnp.ones_like(log_rate), log_rate)
    mean = n * rate
    hot, score = jnp.abs(mean - y) > bound, jnp.clip(mean - y, -bound, bound)
    weights, signed = jnp.where(hot, 0, mean), jnp.where(mean > y, d_bound, -d_bound)

    d_score = jnp.where(hot, signed, rate * dn + mean * d_log_rate - dy)
    by_bases = push(lambda problem, _: cells.project(score, problem.background))[1]
    inverse = _inverse(problem, cells, weights)
    d_core = -lax.custom_linear_solve(
        lambda core: cells.project(weights * cells.expand(core, bases), bases),
        cells.project(d_score, bases) + by_bases,
        lambda _, right: inverse(right),
        symmetric=True,
    )
    d_log_fitted = (dy + signed) / jnp.where(y + score > 0, y + score, jnp.inf)
    d_log_mean = dn / jnp.where(n > 0, n, 1) + d_log_rate + cells.expand(d_core, bases)
    return d_core, jnp.where(hot, d_log_fitted - d_log_mean, 0).reshape(cells.shape)


def _general(problem: Problem, cores: Cores, push: Pushforward) -> Cores:
    """Conjugate gradients on the non-zero hot-spot coefficients, the background eliminated."""
    x, z, cells = problem.background, problem.hotspot, _whole(problem)
    active = cores[1] != 0

    def fitted(problem: Problem, cells: Cells) -> Array:
        smooth = cells.expand(cores[0], problem.background)
        return poisson_mean(cells.population, smooth + cells.expand(cores[1], problem.hotspot))

    def gradient(problem: Problem, lam: Array) -> Cores:
        cells = _whole(problem)
        score = fitted(problem, cells) - cells.counts
        sparse = cells.project(score, problem.hotspot)
        sparse += jnp.sign(cores[1]) * penalty(lam, problem.weights)
        return cells.project(score, problem.background), jnp.where(active, sparse, 0)

    mean = fitted(problem, cells)
    inverse = _inverse(problem, cells, mean)
    diagonal = cells.project(mean, squares(z)) + RIDGE

    def from_z(core: Array) -> Array:
        return mean * cells.expand(jnp.where(active, core, 0), z)

    def to_z(values: Array) -> Array:
        return jnp.where(active, cells.project(values, z), 0)

    def hessian(cores: Cores) -> Cores:
        values = mean * cells.expand(cores[0], x) + from_z(cores[1])
        return cells.project(values, x), to_z(values) + jnp.where(active, 0, cores[1])

    def schur(core: Array) -> Array:
        values = from_z(core)
        return (
            to_z(values - mean * cells.expand(inverse(cells.project(values, x)), x)) + RIDGE * core
        )

    def hessian_inverse(_: Any, right: Cores) -> Cores:
        reduced = jnp.where(active, right[1], 0) - to_z(mean * cells.expand(inverse(right[0]), x))
        sparse = conjugate_gradients(
            schur, reduced, lambda core: core / diagonal, _accuracy(mean), CONJUGATE_STEPS
        )
        smooth = inverse(right[0] - cells.project(from_z(sparse), x))
        return smooth, jnp.where(active, sparse, right[1])

    change = lax.custom_linear_solve(hessian, push(gradient)[1], hessian_inverse, symmetric=True)
    return -change[0], -change[1]


def _whole(problem: Problem) -> Cells:
    """Untiled, because the transpose of cutting out a tile is a tensor of zeros around it."""
    tiling = plan_tiles(problem.counts.shape, problem.counts.size)
    return cell_reader(problem, tiling)(Tile(tiling, 0))


def _inverse(problem: Problem, cells: Cells, weights: Array) -> Callable[[Array], Array]:
    gram = Gram(problem.background, cells.shape, cells.tile.tiling)
    summary = gram.summarise(cells, lax.stop_gradient(weights))
    curvature = gram.invert(summary, RIDGE, _accuracy(weights), CONJUGATE_STEPS)
    return curvature.refined if gram.direct else curvature.solve


def _accuracy(like: Array) -> float:
    return max(1e-8, 10 * float(jnp.finfo(like.dtype).eps))


def _is_moving(tangent: Any) -> bool:
    return tangent is not None and not isinstance(tangent, SymbolicZero)
