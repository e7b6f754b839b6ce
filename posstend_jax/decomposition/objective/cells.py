"""One tile's cells, and the closed form of their hot-spots.

With an identity hot-spot basis and a background mean mu, the best fitted mean of a cell is
clip(mu, y - penalty, y + penalty).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.decomposition.objective.exp_log import log
from posstend_jax.decomposition.objective.problem import Problem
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


def closed_form(cells: Cells, log_rate: Array, bound: Array, raised: Array) -> Array:
    """The hot-spots log(fitted mean / background mean), exactly 0 within `bound` of the counts.

    `raised` says where a count is above its background mean, and is False for a missing one. The
    NaN of a failed fit shows in the result.
    """
    # An unpenalised zero count has its optimum at minus infinity, and a mean can underflow.
    least = float(jnp.finfo(log_rate.dtype).tiny) ** 0.5
    fitted = (cells.counts + jnp.where(raised, -bound, bound)) * _per_head(cells)
    effect = log(jnp.maximum(fitted, least)) - jnp.maximum(log_rate, math.log(least) + 1)
    effect = jnp.where(cells.population > 0, effect, 0 * log_rate)
    return jnp.where(jnp.where(raised, effect <= 0, effect >= 0), 0, effect)


def observed_log_rate(cells: Cells) -> Array:
    """log(count / population), which is very negative for a zero or missing count."""
    least = float(jnp.finfo(cells.counts.dtype).tiny) ** 0.5
    return log(jnp.maximum(cells.counts * _per_head(cells), least))


def _per_head(cells: Cells) -> Array:
    return 1 / jnp.where(cells.population > 0, cells.population, 1)
