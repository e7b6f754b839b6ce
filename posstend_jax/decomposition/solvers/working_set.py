"""Working sets: FISTA on the few hot-spot coefficients that matter, without the tensor.

Each round sweeps the tensor once, for the true gradient and optimality conditions. It then takes
the non-zero coefficients and the worst violators, and minimises the separable model among them.
Where those are too many, it minimises that model over the whole core. The model is not exact, so
the rounds can stall; the best fit so far is then left for IRLS to finish.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Shares
from posstend_jax.decomposition.objective.lasso import Lasso
from posstend_jax.decomposition.objective.likelihood import cell_curvature, score
from posstend_jax.decomposition.solvers.linear.conjugate_gradients import squares
from posstend_jax.decomposition.solvers.linear.gram import Gram
from posstend_jax.decomposition.solvers.path import Stopping
from posstend_jax.decomposition.solvers.proximal import (
    Progress,
    accelerated_descent,
    shortfall,
)
from posstend_jax.decomposition.solvers.separable import Separable
from posstend_jax.tensor.products import HIGHEST, expand, project

LARGEST_SET = 384
MODEL_REDUCTION = 0.01  # Each round cuts the optimality residual of its model by this factor.
MODEL_STEPS = 500
STALE = 0.05  # The curvature is measured again once a log rate may have moved this far.
PATIENCE = 4  # Rounds in which the residual must fall by the factor below.
HEADWAY = 0.7


class Measured(NamedTuple):
    """Both gradients, the diagonal of Z'WZ and X'WX with its factor. They serve any lambda.

    `current` says whether the gradients are those of the fit at hand, and `moved` how far a log
    rate may have moved since the curvature was measured.
    """

    x_gradient: Array
    z_gradient: Array
    diagonal: Array
    summary: Shares
    factor: Array | None
    current: Array
    moved: Array

    def outdated(self, where: Array, moved: Array | float = jnp.inf) -> "Measured":
        return self._replace(
            current=self.current & ~where, moved=self.moved + jnp.where(where, moved, 0)
        )


class Attempt(NamedTuple):
    """The fit to try next, the best so far, and the rounds since the residual fell to `mark`."""

    background: Array
    hotspot: Array
    measured: Measured
    best: Progress
    mark: Array
    idle: Array


class WorkingSets(NamedTuple):
    """The tiles that the rounds sweep, and their model."""

    gram: Gram
    model: Separable


def unmeasured(gram: Gram, background: Array, hotspot: Array) -> Measured:
    """What the first lambda starts with."""
    shapes = jax.eval_shape(lambda: _measure(gram, background, hotspot, 0.0, None))
    return jax.tree.map(jnp.zeros_like, shapes).outdated(jnp.array(True))


def working_set_rounds(
    sets: WorkingSets, start: Progress, measured: Measured, lasso: Lasso, stop: Stopping
) -> tuple[Progress, Measured]:
    """The best fit found, which is still `moving` unless it converged, and what is known of it."""
    gram, model = sets
    design, eps, shape = gram.design, float(jnp.finfo(start.hotspot.dtype).eps), model.mass.shape
    mass, ridge = model.mass.ravel(), 1e-2 * stop.allowed

    def unfinished(now: Attempt) -> Array:
        return now.best.moving & (now.idle < PATIENCE) & (now.best.steps < stop.steps)

    def one_round(now: Attempt) -> Attempt:
        measure = partial(_measure, gram, now.background, now.hotspot.reshape(shape), ridge)
        measured = lax.switch(
            jnp.where(now.measured.current, 0, 1 + (now.measured.moved > STALE)),
            [lambda known: known, measure, lambda _: measure(None)],
            now.measured,
        )
        x_gradient, z_gradient, diagonal, summary, factor, *_ = measured
        curvature, size = gram.invert(summary, ridge, factor=factor), design.size(now.background)
        x_allowed = stop.allowed + eps * curvature.amplify(size)
        z_noise = 2 * eps * mass * diagonal * (size.min() + jnp.abs(now.hotspot))
        z_allowed = stop.allowed + z_noise
        gaps = jnp.abs(x_gradient), lasso.violation(z_gradient, now.hotspot)
        residual, excess = shortfall(gaps, (x_allowed, z_allowed))
        # Only IRLS, which sees each cell, can judge whether more rounding than this is excused.
        excess = jnp.maximum(excess, z_noise.max() / stop.excused)
        now = _recorded(now._replace(measured=measured), residual, excess)

        def step() -> Attempt:
            alone = -curvature.solve(x_gradient)
            core = design.unpack(alone)[0] if design.standardising else alone
            gradient = z_gradient + diagonal * expand(core, model.cross).ravel()
            worst = (lasso.violation(gradient, now.hotspot) / z_allowed).max()
            goal = jnp.maximum(MODEL_REDUCTION * worst, 0.3) * z_allowed
            point = _minimise(model, gradient, jnp.sqrt(diagonal + ridge), lasso, now.hotspot, goal)
            z_step = point - now.hotspot
            pushed = design.pack(project((diagonal * z_step).reshape(shape), model.cross))
            x_step = alone - curvature.solve(pushed)
            moves = jnp.append(x_step, z_step / jnp.maximum(mass, eps))  # In log rate, roughly.
            length = 1 / jnp.maximum(moves.max(), 1)  # A greater rise outruns the quadratic model.
            return now._replace(
                background=now.background + length * x_step,
                hotspot=jnp.where(length == 1, point, now.hotspot + length * z_step),
                measured=measured.outdated(jnp.array(True), jnp.abs(moves).max()),
            )

        return lax.cond(unfinished(now), step, lambda: now)

    first = Attempt(
        start.background,
        start.hotspot,
        measured,
        start,
        start.residual,
        jnp.zeros_like(start.steps),
    )
    end = lax.while_loop(unfinished, one_round, first)
    return end.best, end.measured.outdated(end.best.moving)


def _measure(
    gram: Gram, background: Array, hotspot: Array, ridge: Array | float, known: Measured | None
) -> Measured:
    """Both gradients, and the curvature unless it is known, in one sweep."""
    design, z = gram.design, gram.design.problem.hotspot

    def visit(cells: Cells) -> tuple:
        mean = design.mean(cells, background, hotspot)
        slope, weights = score(cells, mean), cell_curvature(cells, mean)
        gradients = design.project(cells, slope), cells.project(slope, z)
        if known:
            return gradients
        return *gradients, cells.project(weights, squares(z)), gram.summarise(cells, weights)

    axes = design.axes, design.hotspot_axis, design.hotspot_axis, gram.axes
    x_gradient, z_gradient, *new = design.sweep(visit, axes[:2] if known else axes)
    gradients, current = (
        (design.finish(x_gradient, background), z_gradient.ravel()),
        jnp.array(True),
    )
    if known:
        return known._replace(x_gradient=gradients[0], z_gradient=gradients[1], current=current)
    (diagonal, summary), moved = new, jnp.zeros((), hotspot.dtype)
    return Measured(
        *gradients, diagonal.ravel(), summary, gram.factor(summary, ridge), current, moved
    )


def _recorded(now: Attempt, residual: Array, excess: Array) -> Attempt:
    """Count a round, whose fit was found to have this residual."""
    here = Progress(now.background, now.hotspot, residual, excess, now.best.steps, excess > 1)
    better = (residual < now.best.residual) | (excess <= 1)
    best = jax.tree.map(lambda new, old: jnp.where(better, new, old), here, now.best)
    headway = residual < HEADWAY * now.mark
    return now._replace(
        best=best._replace(steps=best.steps + 1),
        mark=jnp.where(headway, residual, now.mark),
        idle=jnp.where(headway, 0, now.idle + 1),
    )


def _minimise(
    model: Separable, gradient: Array, scale: Array, lasso: Lasso, start: Array, goal: Array
) -> Array:
    """The model's best hot-spot core. `scale` is the root of the diagonal of Z'WZ."""
    shape, size = model.mass.shape, min(LARGEST_SET, len(start))
    active = start != 0
    priority = jnp.where(
        active, jnp.inf, (lasso.structure.strength(gradient) - lasso.bound) / scale
    )
    chosen = lax.top_k(priority.astype(jnp.float32), size)[1]
    roomy = 4 * active.sum() <= 3 * size

    def among_chosen() -> Array:
        correlation, matrix = model.restricted(jnp.unravel_index(chosen, shape))
        slope, root, first = gradient[chosen], scale[chosen], start[chosen]
        point, _ = accelerated_descent(
            lambda core: (
                slope + root * jnp.matmul(matrix, root * (core - first), precision=HIGHEST)
            ),
            root * jnp.matmul(jnp.abs(correlation), root, precision=HIGHEST),
            Lasso(lasso.structure, lasso.bound[chosen], (size,)),
            first,
            goal[chosen],
            MODEL_STEPS,
        )
        return start.at[chosen].set(point)

    def among_all() -> Array:
        point, _ = accelerated_descent(
            lambda core: (
                gradient + scale * model.multiply((scale * (core - start)).reshape(shape)).ravel()
            ),
            scale * model.row_sums(scale.reshape(shape)).ravel(),
            lasso,
            start,
            goal,
            jnp.where(roomy, 0, MODEL_STEPS),
        )
        return point

    return lax.cond(roomy, among_chosen, among_all)
