"""One round of the fit: a Newton step on each learned basis in turn, and then on the core.

With all else fixed, each row of a basis is a small regression of its own, so one sweep of the
tensor steps them all. Every cell has its best hot-spot, which clips its score.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.learning.start import across, orthogonal, present
from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Design
from posstend_jax.decomposition.objective.exp_log import poisson_mean
from posstend_jax.decomposition.objective.likelihood import damped_curvature, noise_bound, score
from posstend_jax.decomposition.objective.problem import Problem
from posstend_jax.decomposition.solvers.linear.cholesky import factorised
from posstend_jax.decomposition.solvers.linear.gram import LEAST_RIDGE, Gram
from posstend_jax.tensor.products import HIGHEST, Matrices, contract, expand, extreme_rows
from posstend_jax.tensor.tiling import Tiling


class Tucker(NamedTuple):
    """A background: the learned bases by mode, the core, and any covariates' coefficients."""

    learned: dict[int, Array]
    core: Array
    coefficients: Array | None


class Rounds(NamedTuple):
    """What the rounds hold fixed.

    Every cell's log rate is pulled towards `level` by the weight `prior`, which is too slight to
    matter but to a position with no case.
    """

    problem: Problem
    tiling: Tiling
    threshold: Array
    level: Array
    prior: Array

    def __call__(self, fit: Tucker) -> tuple[Tucker, Array]:
        """The next fit, and about twice the log likelihood that it gains."""
        gain = 0
        for mode in fit.learned:
            fit, more = self._step_basis(fit, mode)
            gain += more
        fit, more = self._step_core(fit)
        return fit, gain + more

    def _design(self, fit: Tucker) -> Design:
        bases = tuple(fit.learned.get(k, b) for k, b in enumerate(self.problem.background))
        return Design(self.problem._replace(background=bases), self.tiling)

    def _terms(self, cells: Cells, fit: Tucker, bases: Matrices) -> tuple[Array, Array]:
        """Each cell's slope and curvature. The second only sets the steps, so has no derivative."""
        log_rate, prior = (
            cells.expand(fit.core, bases, fit.coefficients),
            self.prior * present(cells),
        )
        mean = poisson_mean(cells.population, log_rate)
        bound = noise_bound(cells, mean, self.threshold)
        slope = jnp.clip(score(cells, mean), -bound, bound) + prior * (log_rate - self.level)
        return slope, lax.stop_gradient(damped_curvature(cells, mean, bound, 1.0) + prior)

    def _step_basis(self, fit: Tucker, mode: int) -> tuple[Tucker, Array]:
        design = self._design(fit)
        others = tuple(None if k == mode else basis for k, basis in enumerate(design.bases))

        def visit(cells: Cells) -> tuple[Array, Array]:
            slope, weights = (a.reshape(cells.shape) for a in self._terms(cells, fit, design.bases))
            columns = expand(cells.tile.core(fit.core, design.bases), cells.tile.bases(others))
            fixed = lax.stop_gradient(columns)
            pairs = jnp.expand_dims(fixed, mode) * jnp.expand_dims(fixed, mode + 1)
            return across(mode, slope, columns), across(
                mode, weights, lax.collapse(pairs, mode, mode + 2)
            )

        gradient, blocks = design.sweep(visit, [0 if mode == self.tiling.mode else None] * 2)
        rank = gradient.shape[1]
        step = -factorised(blocks.reshape(-1, rank, rank), (None, blocks), LEAST_RIDGE).solve(
            gradient
        )
        moves = contract(expand(fit.core, extreme_rows(others)), step, mode, 1)
        reach = jnp.abs(jnp.moveaxis(moves, mode, 0)).reshape(len(step), -1).max(1, keepdims=True)
        basis, rest = orthogonal(fit.learned[mode] + step / _at_least_one(reach))
        moved = fit._replace(
            learned=fit.learned | {mode: basis}, core=contract(fit.core, rest, mode, 1)
        )
        return moved, -jnp.vdot(step, gradient, precision=HIGHEST)

    def _step_core(self, fit: Tucker) -> tuple[Tucker, Array]:
        design = self._design(fit)
        gram = Gram(design)

        def visit(cells: Cells) -> tuple:
            slope, weights = self._terms(cells, fit, design.bases)
            return design.project(cells, slope), gram.summarise(cells, weights)

        shares, summary = design.sweep(visit, (design.axes, gram.axes))
        gradient = design.finish(shares)
        step = -gram.invert(lax.stop_gradient(summary), LEAST_RIDGE).divide(gradient)
        length = 1 / _at_least_one(design.reach(step))
        core, coefficients = design.as_given(length * step)
        coefficients = jax.tree.map(jnp.add, coefficients, fit.coefficients)
        return Tucker(fit.learned, fit.core + core, coefficients), -jnp.sum(step * gradient)


def _at_least_one(reach: Array) -> Array:
    """A step that moves a log rate by more than 1 outruns its quadratic model."""
    return lax.stop_gradient(jnp.maximum(reach, 1))
