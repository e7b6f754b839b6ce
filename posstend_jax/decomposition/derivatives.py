"""Derivatives of the fit, from its optimality condition rather than its iterations.

Hold fixed which hot-spot coefficients are non-zero, and their signs. The fit then solves
gradient(cores, data) = 0, so d cores = -Hessian^-1 (the change in the gradient at fixed cores).
Reverse mode is JAX's transpose of that. Lambdas and tiles are taken one at a time and recomputed on
the way back, so memory grows with neither their number nor the solver's steps.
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

from posstend_jax.decomposition.objective import lasso
from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Design, Shares
from posstend_jax.decomposition.objective.likelihood import cell_curvature, penalty, score
from posstend_jax.decomposition.solvers.linear.conjugate_gradients import (
    MOST_STEPS,
    conjugate_gradients,
    finest_accuracy,
    squares,
)
from posstend_jax.decomposition.solvers.linear.gram import LEAST_RIDGE, Gram
from posstend_jax.decomposition.solvers.path import Solution
from posstend_jax.decomposition.solvers.plan import Plan
from posstend_jax.decomposition.solvers.quadratic import Quadratic
from posstend_jax.decomposition.solvers.solve import solve

Cores = tuple[Array, Array]
# Given f(design, lambda), its change along the tangent of the problem and lambda.
Pushforward = Callable[[Callable[[Design, Array], Any]], Any]

differentiable_solve = jax.custom_jvp(solve, nondiff_argnums=(0,))


@partial(differentiable_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    problem, lambdas = primals
    found = differentiable_solve(plan, problem, lambdas)
    tiling = plan.tiling(problem)
    leaves, structure = jax.tree.flatten(problem)
    *leaf_tangents, lambdas_tangent = jax.tree.leaves(tangents)

    @partial(jax.checkpoint, prevent_cse=False)
    def one(point: tuple) -> tuple[Array, Array | None]:
        background, hotspot, lam, lam_tangent = point
        values: list[Any] = [*leaves, lam]
        directions = enumerate([*leaf_tangents, lam_tangent])
        moving: dict[int, Any] = {k: t for k, t in directions if _is_moving(t)}

        def push(function: Callable[[Design, Array], Any]) -> Any:
            def of_moving(new: dict[int, Any]) -> Any:
                *data, lam = (new.get(k, value) for k, value in enumerate(values))
                return function(Design(structure.unflatten(data), tiling), lam)

            return jax.jvp(of_moving, ({k: values[k] for k in moving},), (moving,))[1]

        gram = Gram(Design(problem, tiling))
        if hotspot is None:
            return _cellwise(gram, lam, background, push), None
        return _general(gram, lam, (background, hotspot), push)

    lambdas_tangent = lambdas_tangent if _is_moving(lambdas_tangent) else None
    background, hotspot = lax.map(one, (found.background, found.hotspot, lambdas, lambdas_tangent))
    none = np.zeros(lambdas.shape, jax.dtypes.float0)
    return found, Solution(background, hotspot, none, none, jnp.zeros_like(found.residual))  # type: ignore


def _cellwise(gram: Gram, lam: Array, smooth: Array, push: Pushforward) -> Array:
    """The hot-spots have a closed form, which leaves a system in the background alone."""
    design = gram.design

    def gradient(design: Design, lam: Array) -> Array:
        def visit(cells: Cells) -> Shares:
            slope, bound = score(cells, design.mean(cells, smooth)), penalty(lam, cells.weights)
            clipped = jnp.where(
                cells.structure.strength(slope) > bound, jnp.sign(slope) * bound, slope
            )
            return design.project(cells, clipped)

        return design.finish(design.sweep(visit, design.axes), smooth)

    def weights(cells: Cells) -> Array:
        mean = design.mean(cells, smooth)
        hot = cells.structure.strength(score(cells, mean)) > penalty(lam, cells.weights)
        return jnp.where(hot, 0, cell_curvature(cells, mean))

    def hessian(change: Array) -> Array:
        def visit(cells: Cells) -> Shares:
            return design.project(cells, weights(cells) * design.expand(cells, change))

        return design.finish(design.sweep(visit, design.axes), change)

    summary = design.sweep(lambda cells: gram.summarise(cells, weights(cells)), gram.axes)
    inverse = gram.inverse(lax.stop_gradient(summary))
    return -lax.custom_linear_solve(
        hessian, push(gradient), lambda _, b: inverse(b), symmetric=True
    )


def _general(gram: Gram, lam: Array, cores: Cores, push: Pushforward) -> Cores:
    """Conjugate gradients on the non-zero hot-spot coefficients, the background eliminated."""
    design, active = gram.design, cores[1] != 0
    structure, bound = design.problem.structure, penalty(lam, design.problem.weights)

    def masked(core: Array) -> Array:
        return jnp.where(active, core, 0)

    def gradient(design: Design, lam: Array) -> Cores:
        def visit(cells: Cells) -> tuple[Shares, Array]:
            slope = score(cells, design.mean(cells, *cores))
            return design.project(cells, slope), cells.project(slope, design.problem.hotspot)

        smooth, sparse = design.sweep(visit, (design.axes, design.hotspot_axis))
        sparse += lasso.slope(structure, penalty(lam, design.problem.weights), cores[1])
        return design.finish(smooth, cores[0]), masked(sparse)

    def measure(cells: Cells) -> tuple[Array, Shares, Array]:
        weights = cell_curvature(cells, design.mean(cells, *cores))
        diagonal = cells.project(weights, squares(design.problem.hotspot))
        return weights, gram.summarise(cells, weights), diagonal

    axes = design.tiling.mode, gram.axes, design.hotspot_axis
    weights, summary, diagonal = design.sweep(measure, axes)
    quadratic, inverse = Quadratic(design, weights), gram.inverse(lax.stop_gradient(summary))

    # A group's penalty bends across its direction, as a length does. The lasso's is straight.
    lengths = structure.lengths(cores[1])
    bend = jnp.where(lengths > 0, bound, 0) / jnp.where(lengths > 0, lengths, 1)
    diagonal += bend if structure.groups else 0

    def on_hotspots(smooth: Array, core: Array) -> Array:
        product = quadratic.on_hotspots(smooth, core)
        if not structure.groups:
            return product
        unit = lasso.slope(structure, jnp.ones_like(bound), cores[1])
        return product + bend * (core - unit * (unit * core).sum(structure.groups, keepdims=True))

    def hessian(change: Cores) -> Cores:
        free = change[0], masked(change[1])
        sparse = jnp.where(active, on_hotspots(*free), change[1])
        return quadratic.on_background(*free), sparse

    def schur(core: Array) -> Array:
        smooth = quadratic.refit(inverse, 0.0, core)
        return masked(on_hotspots(smooth, core)) + LEAST_RIDGE * core

    def hessian_inverse(_: Any, right: Cores) -> Cores:
        sparse = conjugate_gradients(
            schur,
            masked(right[1] - quadratic.on_hotspots(inverse(right[0]), None)),
            lambda core: core / (diagonal + LEAST_RIDGE),
            finest_accuracy(diagonal),
            MOST_STEPS,
        )
        return quadratic.refit(inverse, -right[0], sparse), jnp.where(active, sparse, right[1])

    smooth, sparse = push(gradient)
    # JAX transposes a solve only if each part of its right side depends on the tangent, and lambda
    # and the weights reach the hot-spots' part alone.
    right = smooth + 0 * sparse.sum(), sparse
    change = lax.custom_linear_solve(hessian, right, hessian_inverse, symmetric=True)
    return -change[0], -change[1]


def _is_moving(tangent: Any) -> bool:
    return tangent is not None and not isinstance(tangent, SymbolicZero)
