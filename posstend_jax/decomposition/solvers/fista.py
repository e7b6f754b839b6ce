"""IRLS and FISTA, for any hot-spot basis.

Each IRLS round replaces the likelihood by its quadratic model at the current fit, minimises that
by FISTA in the hot-spot core, and backtracks on the true objective. It departs from the paper's
Algorithm 2 in three ways. The weighted least-squares update of the background is repeated inside
every FISTA step, from one factorisation, because alternating the two blocks crawls when they
overlap. Each coefficient has its own step size. Momentum restarts when it points uphill.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import Cells, penalty
from posstend_jax.decomposition.objective.exp_log import poisson_mean
from posstend_jax.decomposition.objective.problem import Problem
from posstend_jax.decomposition.solvers.gram import Gram
from posstend_jax.decomposition.solvers.path import Solution, Stopping
from posstend_jax.tensor.products import magnitudes

ROUND_REDUCTION = 0.03  # Each round cuts the optimality residual of its model by this factor.
ROUND_STEPS = 2000
SHORTEST_STEP = 1e-12


class Iterate(NamedTuple):
    """`excess` is the largest optimality violation over what is allowed."""

    background: Array
    hotspot: Array
    residual: Array
    excess: Array
    steps: Array
    moving: Array


class Momentum(NamedTuple):
    """FISTA's iterate, the point ahead of it, and its sequence t."""

    point: Array
    ahead: Array
    t: Array
    excess: Array
    steps: Array


def fista(
    problem: Problem,
    cells: Cells,
    gram: Gram,
    background: Array,
    hotspot: Array,
    lam: Array,
    stop: Stopping,
) -> Solution:
    """Minimise over both cores for one lambda. `cells` is the whole tensor, as one tile."""
    x, z, shape = problem.background, problem.hotspot, hotspot.shape
    eps = float(jnp.finfo(lam.dtype).eps)
    # The hot-spot core is held flat, which XLA vectorises best.
    bound = jnp.broadcast_to(penalty(lam, problem.weights), shape).ravel()

    def z_times(core: Array, bases: tuple = z) -> Array:
        return cells.expand(core.reshape(shape), bases)

    def z_project(values: Array, bases: tuple = z) -> Array:
        return cells.project(values, bases).ravel()

    overlap = z_times(jnp.ones_like(bound), magnitudes(z))

    def irls_round(now: Iterate) -> Iterate:
        smooth, sparse = cells.expand(now.background, x), z_times(now.hotspot)
        mean = poisson_mean(cells.population, smooth + sparse)
        score = mean - cells.counts
        noise = 2 * eps * mean * jnp.minimum(2 + jnp.abs(smooth) + jnp.abs(sparse), 100)
        x_allowed = stop.allowed + cells.project(noise, magnitudes(x))
        z_allowed = stop.allowed + z_project(noise, magnitudes(z))
        x_gap = jnp.abs(cells.project(score, x))
        z_gap = _violation(z_project(score), now.hotspot, bound)
        excess = jnp.maximum((x_gap / x_allowed).max(), (z_gap / z_allowed).max())

        curvature = gram.invert(gram.summarise(cells, mean), 1e-2 * stop.allowed, 1e-4)
        # The row sums of |Z|'W|Z| dominate Z'WZ, so these steps never overshoot the model.
        stiffness = z_project(mean * overlap, magnitudes(z)) + 1e-2 * stop.allowed

        def refit(core: Array) -> tuple[Array, Array]:
            """The model's best change of background for a hot-spot core, and its score there."""
            shifted = score + mean * z_times(core - now.hotspot)
            change = -curvature.solve(cells.project(shifted, x))
            return change, shifted + mean * cells.expand(change, x)

        def fista_step(state: Momentum) -> Momentum:
            moved = state.ahead - z_project(refit(state.ahead)[1]) / stiffness
            point = moved - jnp.clip(moved, -bound / stiffness, bound / stiffness)
            pull = stiffness * (state.ahead - point)
            t = jnp.where(jnp.sum(pull * (point - state.point)) > 0, 1, state.t)
            following = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
            ahead = point + (t - 1) / following * (point - state.point)
            return Momentum(
                point, ahead, following, jnp.abs(pull / z_allowed).max(), state.steps + 1
            )

        goal = jnp.maximum(ROUND_REDUCTION * excess, 0.3)
        limit = jnp.where(excess > 1, jnp.minimum(now.steps + ROUND_STEPS, stop.steps), 0)
        inner = lax.while_loop(
            lambda state: (state.excess > goal) & (state.steps < limit),
            fista_step,
            Momentum(now.hotspot, now.hotspot, jnp.ones_like(excess), excess, now.steps),
        )
        moving = inner.steps > now.steps
        x_step, z_step = refit(inner.point)[0], inner.point - now.hotspot
        change = cells.expand(x_step, x) + z_times(z_step)
        length = _backtrack(mean, jnp.where(mean > 0, change, 0), moving)
        return Iterate(
            jnp.where(moving, now.background + length * x_step, now.background),
            jnp.where(length == 1, inner.point, now.hotspot + length * z_step),
            jnp.maximum(x_gap.max(), z_gap.max()),
            excess,
            inner.steps,
            moving,
        )

    unknown = jnp.full_like(stop.allowed, jnp.inf)
    steps = jnp.zeros_like(stop.steps)
    first = Iterate(background, hotspot.ravel(), unknown, unknown, steps, stop.steps > 0)
    end = lax.while_loop(lambda now: now.moving, irls_round, first)
    return Solution(
        end.background, end.hotspot.reshape(shape), end.excess <= 1, end.steps, end.residual
    )


def _violation(gradient: Array, core: Array, bound: Array) -> Array:
    """How far each hot-spot coefficient is from the lasso's optimality condition."""
    at_zero = jnp.maximum(jnp.abs(gradient) - bound, 0)
    return jnp.where(core == 0, at_zero, jnp.abs(gradient + bound * jnp.sign(core)))


def _backtrack(mean: Array, change: Array, moving: Array) -> Array:
    """Halve the step until the objective is sure to fall.

    A step that lowers the model lowers its linear and penalty terms by at least half of
    sum(mu change^2), so it is enough that the likelihood's remainder be less than that. Comparing
    these small positive sums, rather than two objectives, loses nothing to rounding.
    """
    gain = jnp.sum(mean * change**2)

    def too_long(length: Array) -> Array:
        move = length * change
        remainder = jnp.where(jnp.abs(move) < 1e-2, move**2 / 2, jnp.exp(move) - 1 - move)
        safe = jnp.sum(mean * remainder) <= 0.75 * length * gain
        return moving & ~safe & (length > SHORTEST_STEP)

    return lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(gain))
