"""Replace a badly conditioned background basis B by an orthogonal one of the same span, B T.

X'WX squares a basis's condition number, and the modes' multiply, so the solvers could not tell a
fit on 1, t, t**2 in calendar years from a wrong one. A basis that is well conditioned stays as it
is, which keeps splines local. So does one whose own roughness makes up for it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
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


@dataclass(frozen=True)
class _Known:
    """A matrix on the host, which a cache compares by its values."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, matrix: Array | None) -> "_Known | None":
        values = None if matrix is None else known_values(matrix)
        return None if values is None else cls(values.shape, values.astype(float).tobytes())

    def values(self) -> np.ndarray:
        return np.frombuffer(self.data).reshape(self.shape)


def doubtful_bases(problem: Problem) -> tuple[Doubt, ...]:
    """Those that are traced, or seen to be badly conditioned. It runs on the host."""
    doubts, dtype = [], problem.dtype.name
    for mode, basis in enumerate(problem.background):
        if basis is None:
            continue
        known = _Known.of(basis)
        if known is None or _is_doubtful(known, _Known.of(problem.roughness.own(mode)), dtype):
            coarse = jnp.issubdtype(basis.dtype, jnp.floating) and basis.dtype.itemsize < 8
            doubts.append(Doubt(mode, SPANNED["float32" if coarse else dtype]))
    return tuple(doubts)


@lru_cache(maxsize=8)  # Without it, this is a tenth of a small fit's time.
def _is_doubtful(basis: _Known, rough: _Known | None, dtype: str) -> bool:
    """A basis that is not finite is left for the solver to report."""
    if not np.isfinite(values := basis.values()).all():
        return False
    scaled, shifted = _scale_and_correlation(values, rough and rough.values(), dtype, np)
    return not (scaled and np.isfinite(shifted).all() and np.linalg.eigvalsh(shifted)[0] > 0)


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
        found, product, shares = jax.vmap(_gram_schmidt)(fixed, spanned, lengths)
        kept, plain = shares > spanned[:, None], shares > 10 * jnp.sqrt(spanned)[:, None]
        # Where the shares dwindle by degrees into rounding, the dtype has lost part of the span.
        # A column of zeros has a share of NaN.
        clear = ~(shares <= spanned[:, None]).any(1) | (kept == plain).all(1)
        kept, stays = (fine[:, None] | kept)[:, None, :], fine[:, None, None]
        found, product = jnp.where(stays, one, found), jnp.where(stays, fixed, kept * product)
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


def _gram_schmidt(basis: Array, spanned: Array, length: Array) -> tuple[Array, Array, Array]:
    """T, B T, and what is left of each column of B T as a share of the terms that cancel in it.

    Columns with a share above `spanned` are orthogonal, and nearly of `length`.
    """
    scale = _power_of_two(jnp.abs(basis).max(0, keepdims=True))
    basis, size = basis / scale, basis.shape[1]
    norms = jnp.linalg.norm(basis, axis=0)

    def eliminate(state: tuple[Array, ...], _: None) -> tuple[tuple, tuple[Array, ...]]:
        def refine(_: int, now: tuple[Array, ...]) -> tuple[Array, ...]:
            column = _accurate_product(basis, now[0])
            shares = times(column, orthonormal)
            return (
                now[0] - times(change, shares),
                column - times(orthonormal, shares),
                now[0],
                column,
            )

        orthonormal, change, others, waiting = state
        # The first of the columns that have most left: in the order given, errors can compound.
        remaining = jnp.where(waiting > 0, jnp.square(others).sum(0), -1)
        unit = jax.nn.one_hot((remaining >= remaining.max() / 4).argmax(), size, dtype=basis.dtype)
        _, rest, recipe, column = lax.fori_loop(0, 4, refine, (unit, basis[:, 0]) * 2)
        share = (left := jnp.linalg.norm(rest)) / jnp.linalg.norm(recipe * norms)
        inverse = jnp.where(share > spanned, 1 / left, 0)
        others -= jnp.outer(rest, times(rest, others)) * inverse**2
        orthonormal += jnp.outer(rest, unit * inverse)
        state = orthonormal, change + jnp.outer(recipe, unit * inverse), others, waiting - unit
        stretch = _power_of_two(length * inverse / 2)  # Any other factor would round the recipe.
        return state, (recipe * stretch, column * stretch, share)

    empty = jnp.zeros_like(basis), jnp.zeros((size, size), basis.dtype)
    first = *empty, basis / jnp.where(norms > 0, norms, 1)[None], jnp.ones_like(norms)
    recipes, columns, shares = lax.scan(eliminate, first, length=size)[1]
    return (recipes / scale).T, columns.T, shares


def _accurate_product(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, with an error far below the rounding of its terms, however they cancel.

    The matrix's entries are at most 1. Both factors' leading bits are split off, so few that their
    product is exact.
    """
    bits = (jnp.finfo(matrix.dtype).nmant - math.ceil(math.log2(len(vector)))) // 2
    grid = _power_of_two(jnp.abs(vector).max()) / 2**bits
    matrix_top, vector_top = jnp.round(matrix * 2**bits) / 2**bits, jnp.round(vector / grid) * grid
    rest = times(matrix_top, vector - vector_top) + times(matrix - matrix_top, vector)
    return times(matrix_top, vector_top) + rest


def _power_of_two(size: Array) -> Array:
    """The next one above a size, or 1 for a size of 0."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, f"int{info.bits}") >> info.nmant
    return jnp.where(size > 0, lax.bitcast_convert_type((bits + 1) << info.nmant, size.dtype), 1)
