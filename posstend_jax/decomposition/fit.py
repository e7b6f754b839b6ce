"""`decompose`: the fit for every lambda in one compiled call."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from posstend_jax.decomposition.newton import newton_path
from posstend_jax.decomposition.problem import Problem, as_array, make_problem
from posstend_jax.tensor.bases import Basis


class Decomposition(NamedTuple):
    """A fit for each lambda. Every field's leading axis is the lambdas, in the order given."""

    background_core: Array
    hotspot_core: Array
    converged: Array
    steps: Array
    residual: Array
    lambdas: Array


def decompose(
    counts: ArrayLike,
    population: ArrayLike | None,
    lambdas: ArrayLike | Sequence[float],
    background: Sequence[Basis],
    hotspot: Sequence[Basis] | None = None,
    solver: str = "auto",
    *,
    weights: ArrayLike | None = None,
) -> Decomposition:
    """Split log rates into a smooth background and sparse hot-spots."""
    problem = make_problem(counts, population, weights, background, hotspot)
    if solver == "fista" or not problem.cellwise:
        raise NotImplementedError("only the Newton solver is available")
    return _fit(problem, as_array(lambdas, "lambdas"))


@jax.jit
def _fit(problem: Problem, lambdas: Array) -> Decomposition:
    problem = problem.standardised()
    lambdas = jnp.atleast_1d(lambdas).astype(problem.counts.dtype)
    return Decomposition(*newton_path(problem, lambdas), lambdas)
