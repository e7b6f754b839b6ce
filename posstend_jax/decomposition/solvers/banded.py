"""A tile's products with the hot-spot bases, skipping the columns that are 0 throughout it.

A B-spline is 0 beyond a few knots, so a slab of rows meets a short run of columns. The other modes
are then multiplied out for that run alone, which is less than half of the arithmetic. Bases may be
traced, so each tile looks at its own rows, and takes the whole basis if they meet more columns.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.objective.design import Design
from posstend_jax.decomposition.objective.exp_log import poisson_mean
from posstend_jax.tensor.products import Matrices, contract, expand, project
from posstend_jax.xla.unrolled import unrolled_project_pair

OVERHANG = 4  # Columns that a slab meets beyond its even share, for splines up to cubic ones.


def banded_expand(cells: Cells, core: Array, bases: Matrices) -> Array:
    """`cells.expand`."""
    mode = cells.tile.tiling.mode

    def within(band: Array, first: Array, others: Matrices) -> Array:
        part = expand(lax.dynamic_slice_in_dim(core, first, band.shape[1], mode), others)
        return contract(part, band, mode, 1).reshape(cells.counts.shape)

    return _in_band(cells, bases, within, lambda: cells.expand(core, bases))


def banded_project(cells: Cells, values: Array, bases: Matrices) -> Array:
    """`cells.project`."""
    mode = cells.tile.tiling.mode

    def within(band: Array, first: Array, others: Matrices) -> Array:
        part = project(contract(values.reshape(cells.shape), band, mode, 0), others)
        shape = (*part.shape[:mode], bases[mode].shape[1], *part.shape[mode + 1 :])  # type: ignore
        return lax.dynamic_update_slice_in_dim(jnp.zeros(shape, part.dtype), part, first, mode)

    return _in_band(cells, bases, within, lambda: cells.project(values, bases))


def project_on_both(
    cells: Cells, values: Array, background: Matrices, hotspot: Matrices
) -> tuple[Array, Array]:
    """This tile's shares of X' values and Z' values."""
    if not cells.tile.tiling.unrolled:
        return cells.project(values, background), banded_project(cells, values, hotspot)
    bases = map(cells.tile.bases, (background, hotspot))
    return unrolled_project_pair(values.reshape(cells.shape), *bases)


def fitted_mean(design: Design, cells: Cells, background: Array, hotspot: Array) -> Array:
    """`design.mean`."""
    sparse = banded_expand(cells, hotspot, design.problem.hotspot)
    return poisson_mean(cells.population, design.expand(cells, background) + sparse)


def _in_band(
    cells: Cells,
    bases: Matrices,
    within: Callable[[Array, Array, Matrices], Array],
    whole: Callable[[], Array],
) -> Array:
    """`within(band, first, others)` if the tile's rows are 0 but for a band from column `first`."""
    tiling = cells.tile.tiling
    rows = cells.tile.bases(bases)[tiling.mode]
    if rows is None or tiling.shards > 1 or tiling.unrolled:
        return whole()
    columns = rows.shape[1]
    width = math.ceil(columns * len(rows) / tiling.length) + OVERHANG
    if 2 * width > columns:
        return whole()
    met = (rows != 0).any(0)
    first = jnp.minimum(met.argmax(), columns - width)
    others = tuple(None if mode == tiling.mode else basis for mode, basis in enumerate(bases))
    return lax.cond(
        lax.dynamic_slice_in_dim(met, first, width).sum() == met.sum(),
        lambda: within(lax.dynamic_slice_in_dim(rows, first, width, 1), first, others),
        whole,
    )
