"""IRLS and FISTA, for any hot-spot basis.

Each IRLS round replaces the likelihood by its quadratic model at the current fit, minimises that
by FISTA in the hot-spot core, and backtracks on the true objective. It departs from the paper's
Algorithm 2 in three ways. The weighted least-squares update of the background is repeated inside
every FISTA step, from one factorisation, because alternating the two blocks crawls when they
overlap. Each coefficient has its own step size. Momentum restarts when it points uphill.

The model's weights are one whole tensor, and everything else is worked a tile at a time. A tiled
fit by working sets, which seldom leave anything to do, works them out afresh in each sweep instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Design, Shares
from posstend_jax.decomposition.objective.exp_log import poisson_mean
from posstend_jax.decomposition.objective.lasso import Lasso
from posstend_jax.decomposition.objective.likelihood import cell_curvature, penalty, score
from posstend_jax.decomposition.solvers.banded import (
    banded_expand,
    banded_project,
    fitted_mean,
    project_on_both,
)
from posstend_jax.decomposition.solvers.linear.gram import Gram
from posstend_jax.decomposition.solvers.path import Solution, Stopping, Warm
from posstend_jax.decomposition.solvers.proximal import (
    Progress,
    accelerated_descent,
    shortfall,
)
from posstend_jax.decomposition.solvers.quadratic import Quadratic
from posstend_jax.decomposition.solvers.working_set import WorkingSets, working_set_rounds
from posstend_jax.tensor.products import magnitudes

ROUND_REDUCTION = 0.03  # Each round cuts the optimality residual of its model by this factor.
ROUND_STEPS = 2000
SHORTEST_STEP = 1e-12
USUAL_RATIO = 8  # The rounding of a hot-spot up to this many times its background is all excused.


class Model(NamedTuple):
    """The likelihood about one fit. x is the background, and z the flattened hot-spot core.

    A gradient's `noise` is what rounding may do to it.
    """

    x_gradient: Array
    z_gradient: Array
    x_noise: Array
    z_noise: Array
    quadratic: Quadratic


def fista(
    gram: Gram, sets: WorkingSets | None, start: Warm, lam: Array, stop: Stopping
) -> Solution:
    """Minimise over both cores for one lambda, by working sets first if given them."""
    background, hotspot, measured = start
    assert hotspot is not None
    shape = hotspot.shape
    # The hot-spot core is held flat, which XLA vectorises best.
    problem = gram.design.problem
    lasso = Lasso.of(problem.structure, penalty(lam, problem.weights), shape)
    ridge, stored = 1e-2 * stop.allowed, sets is None or gram.design.tiling.count == 1

    def irls_round(now: Progress) -> Progress:
        cores = now.background, now.hotspot.reshape(shape)
        model = _linearise(gram.design, *cores, stop.excused, stored)
        x_allowed, z_allowed = stop.allowed + model.x_noise, stop.allowed + model.z_noise
        gaps = jnp.abs(model.x_gradient), lasso.violation(model.z_gradient, now.hotspot)
        residual, excess = shortfall(gaps, (x_allowed, z_allowed))
        moving = (excess > 1) & (now.steps < stop.steps)
        now = now._replace(residual=residual, excess=excess, moving=moving)
        goal = jnp.maximum(ROUND_REDUCTION * excess, 0.3) * z_allowed

        def improve() -> Progress:
            quadratic = model.quadratic
            summary, stiffness = _curvature(gram, quadratic)
            solve = gram.invert(summary, ridge, 1e-4).solve

            def steps_to(core: Array) -> tuple[Array, Array]:
                z_step = (core - now.hotspot).reshape(shape)
                return quadratic.refit(solve, model.x_gradient, z_step), z_step

            point, steps = accelerated_descent(
                lambda core: model.z_gradient + quadratic.on_hotspots(*steps_to(core)).ravel(),
                stiffness + ridge,
                lasso,
                now.hotspot,
                goal,
                jnp.where(moving, jnp.minimum(ROUND_STEPS, stop.steps - now.steps), 0),
            )
            x_step, z_step = steps_to(point)
            length = _backtrack(quadratic, x_step, z_step, moving)
            return now._replace(
                background=now.background + length * x_step,
                hotspot=jnp.where(length == 1, point, now.hotspot + length * z_step.ravel()),
                steps=now.steps + steps,
            )

        return lax.cond(moving, improve, lambda: now)

    unknown = jnp.full_like(stop.allowed, jnp.inf)
    steps = jnp.zeros_like(stop.steps)
    first = Progress(background, hotspot.ravel(), unknown, unknown, steps, stop.steps > 0)
    if sets is not None:
        first, measured = working_set_rounds(sets, first, measured, lasso, stop)
    end = lax.while_loop(lambda now: now.moving, irls_round, first)
    return Solution(
        end.background,
        end.hotspot.reshape(shape),
        end.excess <= 1,
        end.steps,
        end.residual,
        measured,
    )


def _linearise(
    design: Design, background: Array, hotspot: Array, excused: Array, stored: bool
) -> Model:
    z = design.problem.hotspot
    # The weights only shape the steps, so a GPU holds them in half the bytes, to 0.4%.
    halved = design.tiling.unrolled and hotspot.dtype == jnp.float32
    eps, term_size = float(jnp.finfo(hotspot.dtype).eps), design.term_size(background)

    def visit(cells: Cells) -> tuple:
        smooth, sparse = design.expand(cells, background), banded_expand(cells, hotspot, z)
        mean = poisson_mean(cells.population, smooth + sparse)
        slope, weights = score(cells, mean), cell_curvature(cells, mean)
        size = jnp.minimum(2 + jnp.abs(smooth) + jnp.abs(sparse), 100) + term_size
        noise = 2 * eps * weights * size
        noise = jnp.minimum(noise, noise * USUAL_RATIO * jnp.exp(-jnp.maximum(sparse, 0)) + excused)
        x_noise, z_noise = project_on_both(cells, noise, magnitudes(design.bases), magnitudes(z))
        return (
            (design.project(cells, slope), x_noise, cells.total(noise)),
            [banded_project(cells, slope, z), z_noise],
            [weights.astype(jnp.bfloat16) if halved else weights] * stored,
        )

    def weigh(cells: Cells) -> Array:
        return cell_curvature(cells, fitted_mean(design, cells, background, hotspot))

    axes = (
        (design.axes, design.axes[0], None),
        [design.hotspot_axis] * 2,
        [design.tiling.mode] * stored,
    )
    (x_gradient, *x_noise), (z_gradient, z_noise), weights = design.sweep(visit, axes)
    if design.roughness:
        rough = eps * design.roughness_noise(background)
        x_noise = x_noise[0] + rough, x_noise[1] + rough.sum()
    return Model(
        design.finish(x_gradient, background),
        z_gradient.ravel(),
        jnp.asarray(design.rounding(*x_noise)),
        z_noise.ravel(),
        Quadratic(design, weights[0] if stored else weigh),
    )


def _curvature(gram: Gram, quadratic: Quadratic) -> tuple[Shares, Array]:
    """A summary of X'WX, and the row sums of |Z|'W|Z|, which dominate Z'WZ."""
    design = gram.design
    overlaps = tuple(
        None if b is None else b * b.sum(1, keepdims=True)
        for b in magnitudes(design.problem.hotspot)
    )

    def visit(cells: Cells) -> tuple[Shares, Array]:
        weights = quadratic.weights_in(cells)
        return gram.summarise(cells, weights), banded_project(cells, weights, overlaps)

    summary, stiffness = design.sweep(visit, (gram.axes, design.hotspot_axis))
    return summary, stiffness.ravel()


def _backtrack(quadratic: Quadratic, x_step: Array, z_step: Array, moving: Array) -> Array:
    """Halve the step until the objective is sure to fall.

    A step that lowers the model lowers its linear and penalty terms by at least half of
    sum(W change^2), so it is enough that the likelihood's remainder be less than that. Comparing
    these small positive sums, rather than two objectives, loses nothing to rounding.
    """

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0] / 2

        def visit(cells: Cells) -> tuple[Array, Array]:
            weights = quadratic.weights_in(cells)
            move = jnp.where(weights > 0, length * quadratic.change(cells, x_step, z_step), 0)
            if cells.dispersion is not None:  # Its curvature can grow as fast in either direction.
                move = jnp.abs(move)
            remainder = jnp.where(jnp.abs(move) < 1e-2, move**2 / 2, jnp.exp(move) - 1 - move)
            return jnp.sum(weights * remainder), jnp.sum(weights * move**2)

        remainder, gain = quadratic.design.sweep(visit, (None, None))
        return length, ~(length * remainder <= 0.75 * gain) & (length > SHORTEST_STEP)

    return lax.while_loop(lambda state: state[1], halve, (jnp.full((), 2, x_step.dtype), moving))[0]
