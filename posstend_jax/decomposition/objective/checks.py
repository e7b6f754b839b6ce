"""Check a problem's values on the host, for the functions that can raise on them."""

from typing import Any

import numpy as np

from posstend_jax.decomposition.objective.problem import Problem, make_problem
from posstend_jax.decomposition.objective.roughness import is_semidefinite
from posstend_jax.tensor.counts import check_counts


def checked_problem(*arguments: Any) -> Problem:
    """`make_problem`, aligned, if its values are sound."""
    problem = make_problem(*arguments).aligned()
    check_values(problem)
    return problem


def check_values(problem: Problem) -> None:
    """Raise on the first value of an aligned problem that cannot be fitted."""
    data = check_counts(problem.counts, problem.population)
    if not (problem.weights >= 0).all():
        raise ValueError(f"weights must be 0 or more, but one is {problem.weights.min()}.")
    if problem.dispersion is not None:
        dispersion = np.ravel(problem.dispersion)
        if len(bad := dispersion[~(np.isfinite(dispersion) & (dispersion >= 0))]):
            raise ValueError(f"dispersion must be finite and 0 or more, but one is {bad[0]}.")
    for mode in range(problem.counts.ndim):
        if (own := problem.roughness.own(mode)) is not None and not is_semidefinite(own):
            raise ValueError(
                f"roughness[{mode}] must be finite and positive semidefinite. To make one from a "
                "matrix of neighbours, use graph_penalty."
            )
    observed = ~np.isnan(data.counts) & (data.population > 0)
    for k, covariate in enumerate(c for stack in problem.covariates for c in np.asarray(stack)):
        if len(cells := np.argwhere(observed & ~np.isfinite(covariate))):
            raise ValueError(
                f"covariates[{k}] is missing or infinite at {tuple(cells[0].tolist())}. Supply it, "
                "or make the count missing too."
            )
