"""Sums over a fit's cells, from its cores, a tile at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike, Float

from posstend_jax.decomposition.directional import directional_terms, length_from_sums
from posstend_jax.decomposition.fitted import Point, check_matches, mean_and_hotspots, points
from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Design
from posstend_jax.decomposition.objective.likelihood import deflated
from posstend_jax.decomposition.objective.problem import (
    Covariates,
    Problem,
    make_problem,
)
from posstend_jax.decomposition.result import Decomposition
from posstend_jax.decomposition.solvers.plan import Plan, make_plan
from posstend_jax.tensor.bases import Basis
from posstend_jax.tensor.sharding import call_automatically
from posstend_jax.tensor.storage.count_tensor import AnyArray, reading, stored

# Given a tile's cells, their background means and their hot-spots, values to sum in each period.
Measure = Callable[[Cells, Array, Array], Sequence[Array]]


def tiled_statistic(
    fit: Decomposition,
    counts: AnyArray,
    population: ArrayLike | None,
    background: Sequence[Basis],
    hotspot: Sequence[Basis] | None = None,
    *,
    weights: ArrayLike | None = None,
    direction: Literal["up", "down"] = "up",
    residual: Literal["raw", "pearson"] = "raw",
    memory: float | None = None,
    dispersion: ArrayLike | None = None,
    covariates: Covariates | None = None,
) -> Float[Array, "lambdas time"]:
    """The paper's directional statistic for each lambda and period, with no dense tensor formed.

    It is `h' r / |h|` over a period's observed cells, where `h` is the positive part of the
    hot-spots and `r` the counts less their background mean; and 0 if there is no such hot-spot.

    Args:
        fit: From `decompose`, with or without `dense=False`. With it, the hot-spots are worked out
            again, so `direction` must be one that the fit allowed.
        counts, population, background, hotspot, weights, memory, dispersion, covariates: As given
            to `decompose`.
        direction: "down" takes the negative part, so that a large statistic means a fall.
        residual: "pearson" divides `r` by the standard deviation of a count of that mean.

    Example:
        >>> import numpy as np
        >>> from posstend_jax import decompose
        >>> counts = np.full((8, 4), 20.0)
        >>> counts[3, 2] = 60
        >>> level = (np.ones((8, 1)), np.ones((4, 1)))
        >>> fit = decompose(counts, None, [10.0], level, dense=False)
        >>> tiled_statistic(fit, counts, None, level).round().tolist()
        [[0.0, 0.0, 40.0, 0.0]]
    """
    if direction not in ("up", "down"):
        raise ValueError(f"direction must be 'up' or 'down', not {direction!r}.")
    if residual not in ("raw", "pearson"):
        raise ValueError(f"residual must be 'raw' or 'pearson', not {residual!r}.")
    counts = stored(counts, memory)
    problem = make_problem(counts, population, weights, background, hotspot, dispersion, covariates)
    check_matches(fit, problem)
    with reading(problem) as wait:
        return wait(
            _statistic(make_plan(problem, memory=memory), problem, fit, direction, residual)
        )


def period_sums(plan: Plan, problem: Problem, fit: Decomposition, measure: Measure) -> Array:
    """Each of the measure's values summed over a period's cells: (lambdas, time, values)."""
    design, time = Design(problem, plan.tiling(problem)), problem.counts.ndim - 1

    def one(point: Point) -> Array:
        def visit(cells: Cells) -> Array:
            values = measure(cells, *mean_and_hotspots(problem, cells, point))
            sums = [value.reshape(cells.shape).sum(tuple(range(time))) for value in values]
            return jnp.stack(sums, axis=1)

        return design.sweep(visit, 0 if design.tiling.mode == time else None)

    return lax.map(jax.checkpoint(one), points(fit, problem))  # type: ignore


@partial(jax.jit, static_argnames=("plan", "direction", "residual"))
def _statistic(
    plan: Plan, problem: Problem, fit: Decomposition, direction: str, residual: str
) -> Array:
    def measure(cells: Cells, mean: Array, effect: Array) -> tuple[Array, Array]:
        excess = cells.counts - mean
        if residual == "pearson":
            excess *= jnp.sqrt(deflated(cells, jnp.ones_like(mean), mean))
            excess /= jnp.sqrt(jnp.where(mean > 0, mean, 1))
        sign = 1 if direction == "up" else -1
        return directional_terms(sign * effect, sign * excess)

    def statistic(problem: Problem, fit: Decomposition) -> Array:
        sums = period_sums(plan, problem.aligned(), fit, measure)
        return length_from_sums(sums[..., 0], sums[..., 1])

    return call_automatically(statistic, PartitionSpec(), problem, fit)
