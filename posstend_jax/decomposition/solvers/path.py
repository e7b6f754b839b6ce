"""Solve for many lambdas: from the largest down, a batch at a time, each started from the last."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


class Stopping(NamedTuple):
    """Stop when no optimality condition is out by more than `allowed`, or after `steps`."""

    allowed: Array
    steps: Array


class Solution(NamedTuple):
    """A solver's answer. `hotspot` is None where it has a closed form or is not wanted."""

    background: Array
    hotspot: Array | None
    converged: Array
    steps: Array
    residual: Array


Solver = Callable[[Array, Array | None, Array], Solution]


def follow_path(
    solve: Solver,
    background: Array,
    hotspot: Array | None,
    lambdas: Array,
    batch: int,
    keep_hotspot: bool,
) -> Solution:
    """Stack `solve(background, hotspot, lambda)` over the lambdas, in the order given."""
    rounds = -(-len(lambdas) // batch)
    batch = -(-len(lambdas) // rounds)
    padded = np.minimum(np.arange(rounds * batch), len(lambdas) - 1)
    order = jnp.argsort(-lambdas)[padded].reshape(rounds, batch)

    def kept(solution: Solution) -> Solution:
        return solution if keep_hotspot else solution._replace(hotspot=None)

    def advance(state: tuple, positions: Array) -> tuple[tuple, None]:
        results, background, hotspot, change, last, gap = state

        def solve_from_last(lam: Array) -> Solution:
            if hotspot is not None:
                return solve(background, hotspot, lam)
            # The path is nearly straight in lambda, so carry on along its last stretch.
            reach = jnp.where(gap > 0, jnp.fmin((last - lam) / gap, 1), 0)
            return solve(background + reach * change, None, lam)

        values = lambdas[positions]
        if batch == 1:  # vmap would add a select to every loop of the solver.
            found = jax.tree.map(lambda leaf: leaf[None], solve_from_last(values[0]))
        else:
            found = jax.vmap(solve_from_last)(values)
        results = jax.tree.map(lambda all_, new: all_.at[positions].set(new), results, kept(found))
        end = jax.tree.map(lambda leaf: leaf[-1], found)
        # A failure must not spoil the lambdas after it.
        reached, hotspot = jax.tree.map(
            lambda new, old: jnp.where(jnp.isfinite(end.residual), new, old),
            (end.background, end.hotspot),
            (background, hotspot),
        )
        return (
            results,
            reached,
            hotspot,
            reached - background,
            values[-1],
            last - values[-1],
        ), None

    one = kept(jax.eval_shape(solve, background, hotspot, lambdas[0]))
    results = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf, shape=(len(lambdas), *leaf.shape)), one
    )
    zero = jnp.zeros_like(lambdas[0])
    state = (results, background, hotspot, jnp.zeros_like(background), zero, zero)
    return lax.scan(advance, state, order)[0][0]
