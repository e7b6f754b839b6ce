"""Replace a badly conditioned background basis B by an orthogonal one of the same span, B T.

X'WX squares a basis's condition number, and the modes' multiply, so the solvers could not tell a
fit on 1, t, t**2 in calendar years from a wrong one. A basis that is well conditioned stays as it
is, which keeps splines local. So does one whose own roughness makes up for it.
"""

import math
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.problem import Problem, known_values
from posstend_jax.decomposition.objective.roughness import Roughness
from posstend_jax.tensor.products import HIGHEST, Matrices, expand, extreme_rows, magnitudes

# A basis stays if no combination of its unit columns is shorter than 1 over this, and each column's
# largest entry lies between LEAST_ENTRY and this.
LARGEST_CONDITION = {"float32": 8.0, "float64": 64.0}
LEAST_ENTRY = 1 / 8
# The others span a column when what is left of it is this small beside the terms that cancel.
SPANNED = {"float32": 2.4e-7, "float64": 1e-12}
LARGEST_BLUR = 0.01  # What rounding may do to a log rate, in a fit that counts as converged.

times = partial(jnp.matmul, precision=HIGHEST)


class Doubt(NamedTuple):
    """A basis that may need replacing: its mode, and `SPANNED` for its precision."""

    mode: int
    spanned: float


class Change(NamedTuple):
    """The bases as given, each one's T or None, and whether each one's span is clear."""

    bases: Matrices
    matrices: Matrices
    clear: Array | bool

    def restore(self, core: Array) -> tuple[Array, Array | bool]:
        """The core for the bases as given, and whether the dtype can hold the fit in those."""
        if all(matrix is None for matrix in self.matrices):
            return core, True
        core = expand(core, self.matrices)
        peaks = magnitudes(extreme_rows(self.bases))
        blur = float(jnp.finfo(core.dtype).eps) / 2 * expand(jnp.abs(core), peaks).max()
        return core, self.clear & (blur <= LARGEST_BLUR)


def doubtful_bases(problem: Problem) -> tuple[Doubt, ...]:
    """Those that are traced, or seen to be badly conditioned. It runs on the host."""
    doubts = []
    for mode, basis in enumerate(problem.background):
        if basis is None:
            continue
        coarse = jnp.issubdtype(basis.dtype, jnp.floating) and basis.dtype.itemsize < 8
        spanned = SPANNED["float32" if coarse else problem.dtype.name]
        own = problem.roughness.own(mode)
        if (values := known_values(basis)) is None:
            doubts.append(Doubt(mode, spanned))
        elif np.isfinite(values := values.astype(float)).all():
            rough = None if own is None else known_values(own)
            scaled, shifted = _scale_and_correlation(values, rough, problem.dtype.name, np)
            if not (scaled and np.isfinite(shifted).all() and np.linalg.eigvalsh(shifted)[0] > 0):
                doubts.append(Doubt(mode, spanned))
    return tuple(doubts)


def condition(problem: Problem, doubts: tuple[Doubt, ...]) -> tuple[Problem, Change]:
    """An aligned problem in well-conditioned bases. T is a change of variables, held constant."""
    bases: list = list(problem.background)
    matrices: list[Array | None] = [None] * len(bases)
    if not doubts:
        return problem, Change(problem.background, tuple(matrices), True)
    # Padded to one shape, the modes share one piece of compiled code.
    shapes = np.array([bases[doubt.mode].shape for doubt in doubts])
    gaps = [[(0, gap) for gap in row] for row in (shapes.max(0) - shapes).tolist()]
    stack = jnp.stack([jnp.pad(bases[d.mode], gap) for d, gap in zip(doubts, gaps, strict=True)])
    fixed = lax.stop_gradient(stack)
    rough = None
    if problem.roughness:
        rough = jnp.zeros((len(doubts), *stack.shape[2:] * 2), stack.dtype)
        for k, doubt in enumerate(doubts):
            if (own := problem.roughness.own(doubt.mode)) is not None:
                rough = rough.at[k, : len(own), : len(own)].set(lax.stop_gradient(own))
    scaled, shifted = _scale_and_correlation(fixed, rough, problem.dtype.name, jnp)
    fine = scaled & jnp.isfinite(lax.linalg.cholesky(shifted, symmetrize_input=False)).all((1, 2))
    one = jnp.broadcast_to(jnp.eye(stack.shape[2], dtype=stack.dtype), shifted.shape)

    def orthogonalise() -> tuple[Array, Array, Array]:
        spanned = jnp.array([doubt.spanned for doubt in doubts], stack.dtype)
        lengths = jnp.asarray(np.sqrt(shapes[:, 0]), stack.dtype)
        found, kept, clear = jax.vmap(_gram_schmidt)(fixed, spanned, lengths)
        kept = (fine[:, None] | kept)[:, None, :]
        found = jnp.where(fine[:, None, None], one, found)
        product = kept * jax.vmap(_accurate_product)(fixed, found)
        # A combination of columns that no cell sees may still lower the roughness.
        return found if problem.roughness else kept * found, product, (fine | clear).all()

    found, product, clear = lax.cond(
        fine.all(), lambda: (one, fixed, jnp.array(True)), orthogonalise
    )
    product += times(stack - fixed, found)  # Zero, with the product's derivative.
    for k, (doubt, (rows, size)) in enumerate(zip(doubts, shapes.tolist(), strict=True)):
        bases[doubt.mode], matrices[doubt.mode] = product[k, :rows, :size], found[k, :size, :size]
    change = Change(problem.background, tuple(matrices), clear)
    terms = tuple(tuple(map(_congruent, term, matrices)) for term in problem.roughness.terms)
    return problem._replace(background=tuple(bases), roughness=Roughness(terms)), change


def _congruent(matrix: Array | None, change: Array | None) -> Array | None:
    """T' matrix T, where None is an identity."""
    if change is None:
        return matrix
    return times(change.T, change if matrix is None else times(matrix, change))


def _scale_and_correlation(basis: Any, rough: Any, dtype: str, xp: ModuleType) -> tuple[Any, Any]:
    """Whether the entries' sizes will do, and a matrix that is definite if the angles will."""
    limit, peak = LARGEST_CONDITION[dtype], abs(basis).max(-2, keepdims=True)
    large = peak >= LEAST_ENTRY
    unit = basis / xp.where(peak > 0, peak, 1)
    norm = xp.sqrt(xp.maximum((unit**2).sum(-2, keepdims=True), 1))
    unit, norm = unit / norm, norm * xp.where(peak > 0, peak, 1)
    correlation = unit.mT @ unit if xp is np else times(unit.mT, unit)
    diagonal = xp.broadcast_to(np.eye(basis.shape[-1], dtype=bool), correlation.shape)
    shifted = xp.where(diagonal, 1 - limit**-2, correlation)
    if rough is not None:  # It counts for at most as much as the cells do.
        large |= large.any(-1, keepdims=True) & (rough * diagonal > 0).any(-2, keepdims=True)
        norm = xp.maximum(norm, 1)
        rough = rough / norm / norm.mT
        shifted += rough / xp.maximum(rough.max((-2, -1), keepdims=True), 1)
    return ((peak == 0) | (large & (peak <= limit))).all((-2, -1)), shifted


def _gram_schmidt(basis: Array, spanned: Array, length: Array) -> tuple[Array, ...]:
    """T, which columns of B T are kept, and whether that choice is clear.

    Those kept are orthogonal, and of `length`. Where what is left of the columns dwindles by
    degrees into rounding, the dtype has lost part of the span.
    """
    scale = _power_of_two(basis, 0)[0]
    basis, size = basis / scale[None], basis.shape[1]
    norms = jnp.linalg.norm(basis, axis=0)

    def eliminate(state: tuple[Array, ...], _: None) -> tuple[tuple, tuple[Array, Array]]:
        def refine(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
            column = _accurate_product(basis, now[0][:, None])[:, 0]
            shares = times(column, orthonormal)
            return now[0] - times(change, shares), column - times(orthonormal, shares)

        orthonormal, change, others, waiting = state
        # The first of the columns that have most left: in the order given, errors can compound.
        remaining = jnp.where(waiting > 0, jnp.linalg.norm(others, axis=0), -1)
        unit = jax.nn.one_hot((remaining >= remaining.max() / 2).argmax(), size, dtype=basis.dtype)
        recipe, rest = lax.fori_loop(0, 3, refine, (unit, basis[:, 0]))
        share = (left := jnp.linalg.norm(rest)) / jnp.linalg.norm(recipe * norms)
        inverse = jnp.where(share > spanned, 1 / left, 0)
        others -= jnp.outer(rest, times(rest, others)) * inverse**2
        orthonormal += jnp.outer(rest, unit * inverse)
        state = orthonormal, change + jnp.outer(recipe, unit * inverse), others, waiting - unit
        return state, (recipe * jnp.where(share > spanned, length / left, 1), share)

    empty = jnp.zeros_like(basis), jnp.zeros((size, size), basis.dtype)
    first = *empty, basis / jnp.where(norms > 0, norms, 1)[None], jnp.ones_like(norms)
    recipes, shares = lax.scan(eliminate, first, length=size)[1]
    kept = shares > spanned
    clear = (kept.sum() == (norms > 0).sum()) | (~kept | (shares > 10 * jnp.sqrt(spanned))).all()
    return recipes.T / scale[:, None], kept, clear


def _accurate_product(left: Array, right: Array) -> Array:
    """left @ right, with an error far below the rounding of its terms, however they cancel.

    The factors' leading bits are split off, so few that their product is exact.
    """
    scale = _power_of_two(left, 0)
    left, right = left / scale, right * scale.T
    bits = (jnp.finfo(left.dtype).nmant - math.ceil(math.log2(len(right)))) // 2
    grid = _power_of_two(right, 0) / 2**bits
    left_top, right_top = jnp.round(left * 2**bits) / 2**bits, jnp.round(right / grid) * grid
    rest = times(left_top, right - right_top) + times(left - left_top, right)
    return times(left_top, right_top) + rest


def _power_of_two(matrix: Array, axis: int) -> Array:
    """One that is above every entry's size along the axis, and divides them exactly."""
    peak = jnp.abs(matrix).max(axis, keepdims=True)
    return jnp.ldexp(jnp.ones_like(peak), jnp.frexp(peak)[1])
