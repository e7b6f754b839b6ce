"""One tile's cells, and the closed form of their hot-spots.

With an identity hot-spot basis and a background mean mu, the best fitted mean of a cell is
clip(mu, y - penalty, y + penalty).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.decomposition.elementary import log
from posstend_jax.decomposition.problem import Problem
from posstend_jax.tensor.products import Matrices, expand, project
from posstend_jax.tensor.tiling import Tile, Tiling


class Cells(NamedTuple):
    """The data of a tile of `shape`, possibly flattened. Missing cells have population 0."""

    counts: Array
    population: Array
    weights: Array
    tile: Tile
    shape: tuple[int, ...]

    def expand(self, core: Array, bases: Matrices) -> Array:
        """The part of X core that lies in this tile."""
        values = expand(self.tile.core(core, bases), self.tile.bases(bases))
        return values.reshape(self.counts.shape)

    def project(self, values: Array, bases: Matrices) -> Array:
        """This tile's share of X' values."""
        return project(values.reshape(self.shape), self.tile.bases(bases))

    def spread(self, values: Array) -> Array:
        """This tile's part of an array that broadcasts to the whole tensor."""
        if values.size == 1:
            return values.reshape(())
        return jnp.broadcast_to(self.tile.take(values), self.shape).reshape(self.counts.shape)


Reader = Callable[[Tile], Cells]


def cell_reader(problem: Problem, tiling: Tiling) -> Reader:
    """A function from a tile to its cells.

    A tensor of one tile is prepared once, outside the solver's loops, and flattened: a short last
    axis would otherwise keep XLA from vectorising.
    """

    def read(tile: Tile, flat: bool = False) -> Cells:
        counts = tile.blank_overlap(tile.take(problem.counts), jnp.nan)
        part = problem._replace(counts=counts, population=tile.take(problem.population))
        y, n = (array.ravel() if flat else array for array in part.observed())
        cells = Cells(y, n, jnp.ones((), y.dtype), tile, counts.shape)
        if problem.cellwise:
            cells = cells._replace(weights=cells.spread(problem.weights))
        return cells

    if tiling.count > 1:
        return read
    whole = read(Tile(tiling, 0), flat=True)
    return lambda _: whole


def penalty(lam: Array, weights: Array) -> Array:
    """lambda * weights, with infinity, which bars a hot-spot, replaced by a huge number."""
    huge = float(jnp.finfo(lam.dtype).max) ** 0.4
    return jnp.minimum(lam, huge) * jnp.minimum(weights, huge)


def closed_form(counts: Array, mean: Array, bound: Array) -> Array:
    """The hot-spots log(fitted mean / background mean), exactly 0 within `bound` of the counts."""
    cool = jnp.abs(mean - counts) <= bound  # False for the NaN of a failed fit, which so shows.
    fitted = jnp.where(mean > counts, counts + bound, counts - bound)
    # An unpenalised zero count has its optimum at minus infinity, and a mean can underflow.
    least = float(jnp.finfo(mean.dtype).tiny) ** 0.5
    fitted, mean = (jnp.where(cool, 1, jnp.maximum(m, least)) for m in (fitted, mean))
    return log(fitted / mean)


def closed_form_in_logs(cells: Cells) -> Callable[[Array, Array], Array]:
    """`closed_form` as a function of the log rate and the bound, for where no mean is at hand.

    Each call costs one logarithm a cell and no exponential. It is not for differentiating.
    """
    least = float(jnp.finfo(cells.counts.dtype).tiny) ** 0.5
    present = cells.population > 0
    per_head = jnp.where(present, 1 / cells.population, 0)
    # A missing cell counts as raised, with a fitted mean of 0, which is never a hot-spot.
    observed = jnp.where(present, log(jnp.maximum(cells.counts * per_head, least)), jnp.inf)

    def hotspots(log_rate: Array, bound: Array) -> Array:
        raised = observed > log_rate
        fitted = (cells.counts + jnp.where(raised, -bound, bound)) * per_head
        effect = log(jnp.maximum(fitted, least)) - jnp.maximum(log_rate, math.log(least) + 1)
        return jnp.where(jnp.where(raised, effect <= 0, effect >= 0), 0, effect)

    return hotspots
