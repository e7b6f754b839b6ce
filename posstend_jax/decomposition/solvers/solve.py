"""The fit itself, as a pure function of arrays and a plan."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.decomposition.objective.conditioning import LARGEST_BLUR
from posstend_jax.decomposition.objective.design import Design
from posstend_jax.decomposition.objective.problem import Problem, core_shape
from posstend_jax.decomposition.solvers.fista import fista
from posstend_jax.decomposition.solvers.linear.gram import Gram
from posstend_jax.decomposition.solvers.newton import newton
from posstend_jax.decomposition.solvers.path import Solution, Stopping, Warm, follow_path
from posstend_jax.decomposition.solvers.plan import Plan
from posstend_jax.decomposition.solvers.separable import separable_model
from posstend_jax.decomposition.solvers.start import find_start
from posstend_jax.decomposition.solvers.working_set import WorkingSets, unmeasured

FINEST_TOLERANCE = 1e6  # In roundings: as far as covariates may tighten the tolerance.
EXCUSED = 0.01  # As a fraction of the penalty: see `Stopping`.


def solve(plan: Plan, problem: Problem, lambdas: Array) -> Solution:
    """A solution for each lambda. Those of bad values are NaN, and not converged."""
    batch = plan.batch(problem.counts.size, len(lambdas))
    gram = Gram(Design(problem, plan.tiling(problem, batch)))
    start, tolerance = find_start(gram), _standardised_tolerance(plan.tolerance, problem)
    first, sets = Warm(start.smooth, None, None), None
    if plan.solver == "fista":
        hotspot = jnp.zeros(core_shape(problem.counts.shape, problem.hotspot), lambdas.dtype)
        first = first._replace(hotspot=hotspot)
        if plan.working_sets:
            design = Design(problem, plan.tiling(problem, batch, working_sets=True))
            sets = WorkingSets(Gram(design), separable_model(design, start.smooth))
            first = first._replace(notes=unmeasured(sets.gram, start.smooth, hotspot))

    def solve_one(warm: Warm, lam: Array) -> Solution:
        valid = start.valid & (lam > 0)
        steps = jnp.where(valid, plan.max_steps, 0).astype(jnp.int32)
        stop = Stopping(tolerance * start.unit(lam), steps, EXCUSED * lam * start.weight)
        if plan.solver == "newton":
            found = newton(gram, warm.background, lam, stop)
        else:
            found = fista(gram, sets, warm, lam, stop)
        if problem.roughness:
            held = _holds_roughness(gram.design, found.background, start.information)
            found = found._replace(converged=found.converged & held)
        background, hotspot, residual = jax.tree.map(
            lambda leaf: jnp.where(valid, leaf, jnp.nan),
            (found.background, found.hotspot, found.residual),
        )
        return Solution(
            background, hotspot, found.converged & valid, found.steps, residual, found.notes
        )

    return follow_path(solve_one, first, lambdas, batch, plan.dense)


def _holds_roughness(design: Design, smooth: Array, information: Array) -> Array:
    """Whether the rounding of a large penalty is too small to move what it leaves free.

    That is the overall level, say. It may move by `LARGEST_BLUR`, and part of its standard error.
    """
    noise = float(jnp.finfo(smooth.dtype).eps) * design.roughness_noise(smooth).sum()
    return noise <= LARGEST_BLUR * information + 0.3 * jnp.sqrt(information + 1)


def _standardised_tolerance(tolerance: float, problem: Problem) -> Array | float:
    """The tolerance for standardised covariates that meets `tolerance` for those given."""
    if not problem.standardising:
        return tolerance
    spanned, _, sizes = problem.standardising
    # The background cancels about the whole of a covariate at each of its coefficients.
    reach = jnp.maximum(sizes.max() * (spanned[0].size + len(sizes)), 1)
    finest = FINEST_TOLERANCE * float(jnp.finfo(problem.dtype).eps)
    return jnp.maximum(tolerance / reach, min(tolerance, finest))
