"""`as_counts`: one container for counts however they are stored, and their tiles as floats."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jaxtyping import Array

from posstend_jax.tensor.arrays import as_array, broadcastable, is_sparse
from posstend_jax.tensor.memory import device_memory
from posstend_jax.tensor.sharding import explicit_layout, shard_count
from posstend_jax.tensor.storage.entries import Entries, as_entries
from posstend_jax.tensor.storage.streaming import Progress, Stream, checked_shards, is_lazy
from posstend_jax.tensor.tiling import Tile, Tiling, plan_tiles

LOADED_BELOW = 2**28  # Bytes. A CPU reads a smaller file once, and its program can be reused.

AnyArray = Any  # What a user may give as counts: see `as_counts`.
Stored = Array | Entries | Stream


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CountTensor:
    """Counts as they are stored. A count is missing if it is NaN or `fill`, or if `mask` is set."""

    values: Stored
    mask: Stored | None = None
    fill: float | None = field(default=None, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The whole tensor on the host, with NaN for a missing count."""
        values, mask = (
            part.to_numpy() if isinstance(part, Entries | Stream) else np.asarray(part)
            for part in (self.values, False if self.mask is None else self.mask)
        )
        if self.fill is not None or self.mask is not None:
            values = np.where((mask != 0) | (values == self.fill), np.nan, values)
        return np.asarray(values, dtype)


AnyCounts = Array | CountTensor


def as_counts(
    counts: AnyArray,
    *,
    missing: Any = None,
    stream: bool | None = None,
    sharding: NamedSharding | None = None,
    progress: Progress | bool = True,
) -> CountTensor:
    """Counts for `decompose` and the functions beside it, with options on how they are stored.

    Those functions take sparse arrays, memmaps, zarr and xarray as they are. Call this to mark the
    missing counts among integers, or to say how to read them. The result is a pytree.

    Args:
        counts: Any array, which keeps its dtype; a `BCOO`, or a SciPy sparse array; or anything
            with a `shape`, a `dtype` and slices.
        missing: The value that stands for a missing count, or booleans that broadcast against the
            counts and are True where one is missing. A masked array's mask and an xarray's
            `_FillValue` are used without it.
        stream: Whether every sweep reads the counts again, a tile at a time, and none stay on the
            device. By default a CPU streams a file above 256 MiB, and a GPU any counts on the host
            that would take more than half of its memory.
        sharding: Splits the first mode among devices, which each read only their own rows.
        progress: While streaming, True draws a bar in a terminal or a notebook. A function is
            called as `progress(done, total)`, with the tiles of each sweep.

    Example:
        >>> counts = as_counts(np.array([[3, -1], [0, 7]], np.int16), missing=-1)
        >>> counts.dtype, np.asarray(counts).tolist()
        (dtype('int16'), [[3.0, nan], [0.0, 7.0]])
    """
    if isinstance(counts, CountTensor):
        if missing is not None or stream is not None or sharding is not None:
            raise ValueError("counts came from as_counts already. Give every option in one call.")
        return counts
    if missing is None and isinstance(attributes := getattr(counts, "attrs", None), dict):
        missing = attributes.get("_FillValue")
    fill, mask = (missing, None) if _is_fill_value(missing) else (None, missing)
    fill = None if fill is None or math.isnan(fill) else np.asarray(fill).item()
    if np.ma.isMaskedArray(counts):
        own = np.ma.getmaskarray(counts)
        counts, mask = counts.data, own if mask is None else own | np.asarray(mask)
    if is_sparse(counts):
        if fill == 0 or stream or sharding is not None:
            raise ValueError(
                "sparse counts are held as their entries on one device, and are 0 elsewhere: they "
                "take no stream, sharding or missing=0. Give cells that were not observed a "
                "population of 0."
            )
        values, fill = as_entries(counts, "counts", fill), None
    else:
        values = _held(counts, "counts", fill, stream, sharding, progress)
    if fill is not None and jnp.issubdtype(values.dtype, jnp.integer):
        limits = jnp.iinfo(values.dtype)
        if fill % 1 or not limits.min <= fill <= limits.max:
            raise ValueError(f"missing is {fill}, which counts of type {values.dtype} cannot hold.")
    return CountTensor(values, None if mask is None else _mask(mask, values), fill)


def stored(counts: AnyArray, memory: float | None = None) -> AnyCounts:
    """`as_counts`, or the bare array if that says it all. A file above `memory` is streamed."""
    if isinstance(counts, jax.Array | CountTensor):
        return counts
    beyond = isinstance(memory, Real) and is_lazy(counts) and _bytes(counts) > float(memory)
    tensor = as_counts(counts, stream=True if beyond else None)
    plain = tensor.mask is None and tensor.fill is None
    return tensor.values if plain and is_dense(tensor) else tensor  # type: ignore


def _is_fill_value(missing: Any) -> bool:
    return isinstance(missing, Real) and not isinstance(missing, bool)


def _bytes(array: Any) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


def _held(
    array: Any,
    name: str,
    fill: float | None,
    stream: bool | None,
    sharding: NamedSharding | None,
    progress: Progress | bool,
) -> Array | Stream:
    if not (is_lazy(array) or isinstance(array, np.ndarray)) or not array.shape:
        if stream or sharding is not None:
            raise ValueError(
                f"stream and sharding are for {name} on the host or on disk, not for a "
                f"{type(array).__name__}. Place a JAX array with jax.device_put."
            )
        return as_array(array, name)
    if array.dtype.kind not in "biuf":
        return as_array(array, name)
    if stream is None:
        devices = 1 if sharding is None else getattr(sharding, "num_devices", 1)
        if jax.default_backend() == "cpu":
            stream = is_lazy(array) and _bytes(array) > LOADED_BELOW * devices
        else:
            stream = _bytes(array) > device_memory() / 2 * devices
    if stream:
        return Stream(array, name, fill, _automatic(sharding), progress)
    if sharding is not None:
        checked_shards(sharding, array.shape)
        return jax.make_array_from_callback(
            array.shape, sharding, lambda rows: as_array(array[rows], name)
        )
    try:
        return as_array(np.asarray(array, array.dtype.newbyteorder("=")), name)
    except Exception as error:
        raise OSError(f"{name} could not be read: {type(error).__name__}: {error}") from error


def _automatic(sharding: Any) -> Any:
    """The fit runs with automatic mesh axes, whatever those of its arguments are."""
    if not isinstance(sharding, NamedSharding) or not isinstance(mesh := sharding.mesh, Mesh):
        return sharding
    automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    return NamedSharding(automatic, sharding.spec)


def _mask(mask: Any, values: Stored) -> Stored:
    mask = mask if hasattr(mask, "dtype") else np.asarray(mask)
    if mask.dtype != bool:
        raise ValueError(
            "missing must be one number, or booleans that are True where a count is missing, but "
            f"is an array of {mask.dtype}."
        )
    held = beside(values, mask, "missing")
    if isinstance(held, CountTensor):
        return held.values
    return held.reshape((1,) * (len(values.shape) - held.ndim) + held.shape)


def beside(values: Stored, array: Any, name: str) -> AnyCounts:
    """An array that broadcasts against the counts. It may be sparse or streamed if they are."""
    if isinstance(values, Entries | Stream):
        whole = tuple(getattr(array, "shape", ())) == values.shape
        if is_sparse(array):
            if not whole:
                raise ValueError(
                    f"{name} is sparse, so it needs the counts' shape {values.shape}, but has "
                    f"{array.shape}. One that broadcasts must be dense."
                )
            return CountTensor(as_entries(array, name))
        # A NumPy array with a stride of 0 was broadcast, and is small.
        large = is_lazy(array) or (type(array) is np.ndarray and all(array.strides))
        if isinstance(values, Stream) and whole and large and array.dtype.kind in "biuf":
            return CountTensor(Stream(array, name, None, values.sharding))
    return broadcastable(array, values.shape, name, "counts")


def tile_reader(counts: AnyCounts, tiling: Tiling, dtype: np.dtype) -> Callable[[Tile], Array]:
    """A function from a tile to its counts in a floating `dtype`, with NaN where one is missing."""
    tensor = counts if isinstance(counts, CountTensor) else CountTensor(counts)

    def reader(part: Stored) -> Callable[[Tile], Array]:
        if isinstance(part, Entries | Stream):
            return part.reader(tiling)
        return lambda tile: tile.take(jnp.asarray(part))

    values, mask = reader(tensor.values), None if tensor.mask is None else reader(tensor.mask)

    def read(tile: Tile) -> Array:
        floats = (own := values(tile)).astype(dtype)
        if tensor.fill is not None:
            floats = jnp.where(own == np.asarray(tensor.fill).astype(own.dtype), jnp.nan, floats)
        return floats if mask is None else jnp.where(mask(tile) != 0, jnp.nan, floats)

    return read


def tiles_of(counts: AnyCounts, cells: int, shards: int = 1) -> Tiling:
    """`plan_tiles`, along a mode that suits how the counts are stored."""
    values = values_of(counts)
    mode = values.tiled_mode() if isinstance(values, Stream) else None
    return plan_tiles(counts.shape, cells, shards, mode)


def shards_of(counts: AnyCounts) -> int:
    """`shard_count`, for any counts."""
    values = values_of(counts)
    if isinstance(values, Entries | Stream):
        return values.shards if isinstance(values, Stream) else 1
    return shard_count(values)


def layout_of(counts: AnyCounts) -> tuple[Any, ...]:
    """`explicit_layout`, for any counts."""
    return explicit_layout(values_of(counts)) if is_dense(counts) else (None,) * counts.ndim  # type: ignore


def values_of(counts: AnyCounts) -> Stored:
    return counts.values if isinstance(counts, CountTensor) else counts


def is_dense(counts: AnyCounts) -> bool:
    """Whether every cell is held in memory."""
    return not isinstance(values_of(counts), Entries | Stream)


def ready_for(tree: Any, tiling: Tiling) -> Any:
    """With any entries sorted, for a caller that reads each tile in a call of its own."""
    return jax.tree.map(
        lambda part: part.sorted_along(tiling.mode) if isinstance(part, Entries) else part,
        tree,
        is_leaf=lambda part: isinstance(part, Entries),
    )


@contextmanager
def reading(tree: Any) -> Iterator[Callable[[Any], Any]]:
    """Around calls that sweep the tree's arrays. It gives a function to wait for a result with."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Stream))
    streams = [part for part in parts if isinstance(part, Stream)]
    with ExitStack() as stack:
        for stream in streams:
            stack.enter_context(stream.watched())
        yield jax.block_until_ready if streams else lambda result: result
