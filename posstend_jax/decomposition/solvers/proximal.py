"""FISTA's steps on a convex quadratic plus a lasso penalty."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.lasso import Lasso


class Progress(NamedTuple):
    """A fit, with its hot-spot core flat.

    `excess` is the largest optimality violation over what is allowed.
    """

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


def accelerated_descent(
    gradient: Callable[[Array], Array],
    stiffness: Array,
    lasso: Lasso,
    start: Array,
    goal: Array,
    limit: Array | int,
) -> tuple[Array, Array]:
    """The point reached, and the steps taken: at most `limit`.

    `diag(stiffness)` must dominate the quadratic's curvature. The steps end when no coefficient
    is pulled by more than its `goal`. Momentum restarts when it points uphill.
    """

    def step(state: Momentum) -> Momentum:
        moved = state.ahead - gradient(state.ahead) / stiffness
        point = lasso.shrink(moved, stiffness)
        pull = stiffness * (state.ahead - point)
        t = jnp.where(jnp.sum(pull * (point - state.point)) > 0, 1, state.t)
        following = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        ahead = point + (t - 1) / following * (point - state.point)
        return Momentum(point, ahead, following, jnp.abs(pull / goal).max(), state.steps + 1)

    one = jnp.ones((), start.dtype)
    end = lax.while_loop(
        lambda state: (state.excess > 1) & (state.steps < limit),
        step,
        Momentum(start, start, one, jnp.inf * one, jnp.zeros((), jnp.int32)),
    )
    return end.point, end.steps


def shortfall(gaps: tuple[Array, Array], allowed: tuple[Array, Array]) -> tuple[Array, Array]:
    """`Progress.residual` and `excess`, from both cores' violations and what each is allowed."""
    x_excess, z_excess = ((gap / most).max() for gap, most in zip(gaps, allowed, strict=True))
    return jnp.maximum(gaps[0].max(), gaps[1].max()), jnp.maximum(x_excess, z_excess)
