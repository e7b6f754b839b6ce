"""Damped Newton steps on the background core, with the hot-spots in closed form.

What is left once the hot-spots are eliminated is smooth and convex, with gradient
X' clip(score, -penalty, penalty), and curvature from the cells that are not hot-spots alone.
The line search reads slopes, never the objective: that saves a logarithm a cell, and slopes stay
accurate in float32 when changes in the objective are lost to rounding.

Identity background modes split the problem into independent blocks. Each has a step length and a
damping of its own, so the "scalars" below are arrays with one entry a block. Covariates tie the
blocks together into one, and so does a roughness along their mode.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Shares
from posstend_jax.decomposition.objective.likelihood import damped_curvature, penalty, score
from posstend_jax.decomposition.solvers.linear.curvature import Operator
from posstend_jax.decomposition.solvers.linear.gram import Gram
from posstend_jax.decomposition.solvers.path import Solution, Stopping

FIRST_DAMPING = 1e-2
REUSE_BELOW = 0.3  # Keep a factorisation while each step shrinks the gradient by this factor.
FLAT = 0.7  # A step is long enough when the slope along it has fallen to this fraction.
TRIALS = 30

Tree = TypeVar("Tree")


class Iterate(NamedTuple):
    """`excess` is the largest gradient over what is allowed, and `best` its least value so far."""

    core: Array
    residual: Array
    excess: Array
    best: Array
    damping: Array


class Search(NamedTuple):
    """A line search from a point with `gradient`. `length` lies between `short` and `long`."""

    gradient: Array
    direction: Array | None
    length: Array
    short: Array
    long: Array
    trials: Array
    running: Array


def newton(gram: Gram, core: Array, lam: Array, stop: Stopping) -> Solution:
    """Minimise over the background core for one lambda, starting at `core`."""
    design = gram.design
    eps = float(jnp.finfo(core.dtype).eps)

    def largest(values: Array) -> Array:
        return jnp.abs(values).max(design.coupled, keepdims=True)

    def begin(gradient: Array, running: Array, length: Array | float) -> Search:
        zero = jnp.zeros_like(running, gradient.dtype)
        direction = None if gram.exact else jnp.zeros_like(gradient)
        return Search(gradient, direction, zero + length, zero, zero + jnp.inf, zero, running)

    def factorise_and_step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        now, steps = state
        gradient, summary = _evaluate(gram, now.core, lam, now.damping)
        curvature = gram.invert(summary, stop.allowed * jnp.clip(now.damping.min(), 1e-5, 1e-2))
        # No tolerance can be finer than what rounding the core does to the gradient.
        allowed = stop.allowed + eps * curvature.amplify(design.size(now.core))

        def trial(state: tuple[Iterate, Array, Search]) -> tuple[Iterate, Array, Search]:
            now, steps, line = state
            direction, line = _aim(line, curvature.solve)
            core = now.core + line.length * direction
            gradient, _ = _evaluate(gram, core, lam)
            excess = largest(gradient / allowed)
            slopes = [
                (g * direction).sum(design.coupled, keepdims=True)
                for g in (line.gradient, gradient)
            ]
            left = slopes[1] / slopes[0]
            # By convexity the objective fell if the slope is still downhill. A mild overshoot is
            # taken only on a record gradient, which rules out cycles.
            downhill = (left >= 0) & ((left <= FLAT) | (line.trials >= TRIALS))
            record = (jnp.abs(left) <= FLAT) & (excess < 0.9 * now.best)
            accept = line.running & (downhill | record | (excess <= 1))
            at_once = line.trials == 0
            damping = now.damping * jnp.where(at_once, 0.2, jnp.clip(1 / line.length, 0.01, 10))
            best = jnp.minimum(now.best, excess)
            moved = Iterate(core, largest(gradient), excess, best, jnp.clip(damping, 1e-10, 1))
            # A reused factorisation tends to misjudge the next step's length as it did this one's.
            again = at_once & (excess > 1) & (excess < REUSE_BELOW * now.excess)
            onward = begin(gradient, again, line.length / (1 - left))
            now, line = _select(accept, (moved, onward), (now, _narrow(line, left)))
            return now, steps + 1, line

        excess = largest(gradient / allowed)
        now = Iterate(
            now.core, largest(gradient), excess, jnp.minimum(now.best, excess), now.damping
        )
        return lax.while_loop(
            lambda state: state[2].running.any() & (state[1] < stop.steps),
            trial,
            (now, steps + 1, begin(gradient, excess > 1, 1.0)),
        )[:2]

    unknown = jnp.full_like(largest(core), jnp.inf)
    first = Iterate(core, unknown, unknown, unknown, jnp.full_like(unknown, FIRST_DAMPING))
    end, steps = lax.while_loop(
        lambda state: (state[0].excess > 1).any() & (state[1] < stop.steps),
        factorise_and_step,
        (first, jnp.zeros_like(stop.steps)),
    )
    return Solution(end.core, None, (end.excess <= 1).all(), steps, end.residual.max())


def _evaluate(
    gram: Gram, core: Array, lam: Array, damping: Array | None = None
) -> tuple[Array, Shares]:
    """The gradient and, given a damping, a summary of the curvature, in one pass."""
    design = gram.design

    def visit(cells: Cells) -> tuple[Shares, Shares]:
        mean, bound = design.mean(cells, core), penalty(lam, cells.weights)
        gradient = design.project(cells, cells.structure.clip(score(cells, mean), bound))
        if damping is None:
            return gradient, ()
        if design.tiling.unrolled:  # Computed twice, the mean is fused; shared, it may be stored.
            mean = design.mean(cells, lax.optimization_barrier(core))
        weights = damped_curvature(cells, mean, bound, cells.spread(damping))
        return gradient, gram.summarise(cells, weights)

    gradient, summary = design.sweep(visit, (design.axes, () if damping is None else gram.axes))
    return design.finish(gradient, core), summary


def _aim(line: Search, solve: Operator) -> tuple[Array, Search]:
    """The line's direction. Conjugate gradients are too dear to repeat, so theirs is stored."""
    if line.direction is None:
        return -solve(line.gradient), line
    new = line.running & (line.trials == 0)
    direction = jnp.where(new, -solve(jnp.where(new, line.gradient, 0)), line.direction)
    return direction, line._replace(direction=direction)


def _narrow(line: Search, left: Array) -> Search:
    """The next trial, after one that left the fraction `left` of the slope."""
    short = jnp.where(left > 0, line.length, line.short)
    long = jnp.where(left > 0, line.long, line.length)
    secant = line.length * jnp.fmin(jnp.fmax(0.9 / (1 - left), 0.1), 0.6)
    beyond = jnp.where(long == jnp.inf, 4 * short, (short + long) / 2)
    # Out of trials, settle for the longest step known to be downhill.
    length = jnp.where(short == 0, secant, jnp.where(line.trials + 1 >= TRIALS, short, beyond))
    running = line.running & (line.trials < 2 * TRIALS)
    return Search(line.gradient, line.direction, length, short, long, line.trials + 1, running)


def _select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
