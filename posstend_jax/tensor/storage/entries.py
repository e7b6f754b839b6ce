"""Sparse arrays as a list of entries, from which one tile at a time is made dense."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from posstend_jax.tensor.arrays import check_real
from posstend_jax.tensor.tiling import Tile, Tiling

GROWTH = 4  # A tile handles up to this many times the entries that it has.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    """`values` at the rows of `index`, and 0 elsewhere. Repeats add up.

    `order` is the mode that the entries are sorted along, if any.
    """

    index: Array
    values: Array
    shape: tuple[int, ...] = field(metadata={"static": True})
    order: int | None = field(default=None, metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def sorted_along(self, mode: int) -> "Entries":
        if mode == self.order:
            return self
        order = jnp.argsort(self.index[:, mode])
        return Entries(self.index[order], self.values[order], self.shape, mode)

    def reader(self, tiling: Tiling) -> Callable[[Tile], Array]:
        """A function from a tile to its cells."""
        mode, rows, total = tiling.mode, tiling.rows * tiling.shards, len(self.values)
        shape = tuple(rows if k == mode else n for k, n in enumerate(self.shape))
        entries = self.sorted_along(mode) if tiling.count > 1 else self

        def scatter(size: int, tile: Tile, first: Array | int) -> Array:
            index, values = (
                lax.dynamic_slice_in_dim(part, first, size)
                for part in (entries.index, entries.values)
            )
            places = list(index.T)
            # A shard's rows follow those of the shard before it. Other tiles' entries are dropped.
            shard, row = jnp.divmod(places[mode], tiling.length // tiling.shards)
            row -= tile.start
            places[mode] = jnp.where(
                (row >= 0) & (row < tiling.rows), shard * tiling.rows + row, rows
            )
            return jnp.zeros(shape, self.dtype).at[tuple(places)].add(values, mode="drop")

        if not total:
            return lambda _: jnp.zeros(shape, self.dtype)
        if tiling.count == 1 or tiling.shards > 1:
            return lambda tile: scatter(total, tile, 0)
        # Shapes are fixed when compiling, so each tile takes the least of a few sizes that will do.
        sizes = [min(math.ceil(2 * total / tiling.count), total)]
        while sizes[-1] < total:
            sizes.append(min(GROWTH * sizes[-1], total))
        starts = Tile(tiling, jnp.arange(tiling.count)).start
        firsts, ends = jnp.searchsorted(entries.index[:, mode], jnp.stack([starts, starts + rows]))
        choices = (np.array(sizes)[None] < (ends - firsts)[:, None]).sum(1)
        branches = [partial(scatter, size) for size in sizes]
        return lambda tile: lax.switch(
            choices[tile.number],
            [partial(branch, tile) for branch in branches],
            firsts[tile.number],
        )

    def to_numpy(self) -> np.ndarray:
        dense = np.zeros(self.shape, self.dtype)
        np.add.at(dense, tuple(np.asarray(self.index).T), np.asarray(self.values))
        return dense


def as_entries(array: Any, name: str, fill: float | None = None) -> Entries:
    """Check a sparse array. An entry that equals `fill` becomes NaN.

    Traced entries cannot raise, so a bad one becomes infinite, which no fit accepts.
    """
    shape = tuple(map(int, array.shape))
    index, values = _coordinates(array, name)
    check_real(values, name)
    traced = any(isinstance(part, jax.core.Tracer) for part in (index, values))  # type: ignore
    xp: Any = jnp if traced else np
    index, values = xp.asarray(index), xp.asarray(values)
    whole = not jnp.issubdtype(values.dtype, jnp.floating)
    values = values.astype(float) if whole else values  # Repeats could overflow their own type.
    if fill is not None:
        values = xp.where(values == fill, xp.nan, values)
    outside = ((index < 0) | (index >= np.array([shape]))).any(1)
    stray = outside & (values != 0)  # JAX pads a BCOO with zeros at an index past the end.
    if traced:
        index = jnp.where(outside[:, None], 0, index).astype(jnp.int32)
        values = jnp.where(stray | (values < 0), jnp.inf, jnp.where(outside, 0, values))
        return Entries(index, values, shape).sorted_along(0)
    for bad, fault in (
        (stray, f"lies outside the shape {shape}. Indices count from 0"),
        (values < 0, "is negative. Use NaN for a missing count, or name it as `missing`"),
        (np.isinf(values), "is infinite. Use NaN for a missing count"),
    ):
        if bad.any():
            k, more = int(bad.argmax()), int(bad.sum()) - 1
            raise ValueError(
                f"entry {k} of {name}, {values[k]:g} at {tuple(index[k].tolist())}"
                f"{f' (and {more:,} more)' if more else ''}, {fault}."
            )
    summed = _summed(Entries(index[~outside].astype(np.int32), values[~outside], shape))
    if whole and summed.values.max(initial=0) <= np.iinfo(np.int16).max:  # Tiles are then small.
        return replace(summed, values=summed.values.astype(np.int16))
    return summed


def _coordinates(array: Any, name: str) -> tuple[Any, Any]:
    """An index with a row for each entry, and their values."""
    if hasattr(array, "nse"):
        array = array.to_bcoo() if hasattr(array, "to_bcoo") else array
        if not hasattr(array, "update_layout"):
            raise ValueError(f"{name} is a {type(array).__name__}. Of JAX's formats, use BCOO.")
        if array.n_batch or array.n_dense:
            array = array.update_layout(n_batch=0, n_dense=0)
        return array.indices, array.data
    if getattr(array, "fill_value", 0) != 0:
        raise ValueError(
            f"{name} has a fill value of {array.fill_value}, but a cell with no entry must be 0. "
            "Give cells that were not observed a population of 0."
        )
    array = array.tocoo() if hasattr(array, "tocoo") else array
    return np.stack(array.coords, axis=1), array.data


def _summed(entries: Entries) -> Entries:
    """In row-major order, each cell once."""
    if not len(entries.values):
        return replace(entries, order=0)
    order = np.lexsort(entries.index.T[::-1])
    index, values = entries.index[order], entries.values[order]
    firsts = np.flatnonzero(np.append(True, (index[1:] != index[:-1]).any(1)))
    return Entries(index[firsts], np.add.reduceat(values, firsts), entries.shape, 0)  # type: ignore
