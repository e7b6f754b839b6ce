"""A first low-rank fit, from the leading singular vectors of rough log rates."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Design
from posstend_jax.decomposition.solvers.linear.gram import Gram
from posstend_jax.tensor.products import HIGHEST, Matrices

POWER_STEPS = 8
PRIOR_CASES = (
    0.5  # Added to a count and to its mean at the overall rate, so that 0 has a logarithm.
)


def orthogonal(matrix: Array) -> tuple[Array, Array]:
    """Q and R, where Q's columns have a mean square of 1 and lean the way that the matrix's do."""
    q, r = jnp.linalg.qr(matrix)
    scale = jnp.where(jnp.diag(r) < 0, -1, 1).astype(q.dtype) * math.sqrt(len(matrix))
    return q * scale[None], r / scale[:, None]


def across(mode: int, first: Array, second: Array) -> Array:
    """The product of two tensors, summed over every mode but one."""
    others = [k for k in range(first.ndim) if k != mode]
    return jnp.tensordot(first, second, (others, others), precision=HIGHEST)


def present(cells: Cells) -> Array:
    """1 in each of a tile's cells, missing or not, unless the tile before it has that cell too."""
    ones = jnp.ones(cells.shape, cells.counts.dtype)
    return cells.tile.blank_overlap(ones, 0).reshape(cells.counts.shape)


def first_bases(design: Design, modes: tuple[int, ...], level: Array) -> Matrices:
    """The design's bases, with those of `modes` from the higher-order SVD, by power steps."""
    tiled, bases = design.tiling.mode, list(design.bases)

    def power_step(mode: int, _: int, basis: Array) -> Array:
        alone = tuple(basis if k == mode else None for k in range(len(bases)))
        scores = design.sweep(
            lambda cells: cells.project(_log_rates(cells, level), alone),
            None if mode == tiled else tiled,
        )
        scores /= jnp.maximum(jnp.abs(scores).max(), 1e-20)

        def visit(cells: Cells) -> Array:
            return across(
                mode, _log_rates(cells, level).reshape(cells.shape), cells.tile.core(scores, alone)
            )

        return orthogonal(design.sweep(visit, 0 if mode == tiled else None))[0]

    for mode in modes:
        guess = np.random.default_rng(mode).normal(size=np.shape(bases[mode]))  # type: ignore
        guess[:, 0] = 1  # The overall level is often far the largest part, and is best kept apart.
        first = jnp.asarray(np.linalg.qr(guess)[0], level.dtype)
        bases[mode] = lax.fori_loop(0, POWER_STEPS, partial(power_step, mode), first)
    return tuple(bases)


def first_core(design: Design, level: Array) -> Array:
    """Least squares on the same log rates."""
    gram = Gram(design)

    def visit(cells: Cells) -> tuple:
        return gram.summarise(cells, present(cells)), design.project(
            cells, _log_rates(cells, level)
        )

    summary, right = design.sweep(visit, (gram.axes, design.axes))
    return gram.invert(summary, 1e-6).solve(design.finish(right))


def _log_rates(cells: Cells, level: Array) -> Array:
    """A missing cell has the overall log rate, `level`."""
    usual = cells.population * jnp.exp(level)
    return present(cells) * (level + jnp.log((cells.counts + PRIOR_CASES) / (usual + PRIOR_CASES)))
