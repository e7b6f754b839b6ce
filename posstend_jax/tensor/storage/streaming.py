"""Arrays that stay on disk or on the host, and that compiled code asks for a tile at a time."""

import itertools
import math
import mmap
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from posstend_jax.progress import progress_bar
from posstend_jax.tensor.storage.callbacks import fetch
from posstend_jax.tensor.tiling import Tile, Tiling

AHEAD = 2  # Slabs that are being read while one is worked on.
SLAB_TILES = 8  # A slab is up to this many tiles, since handing it to a thread takes time.
LARGEST_SLAB = 2**27  # Bytes. Beyond this, a chunk is read more than once a sweep.

Progress = Callable[[int, int], None]


@jax.tree_util.register_static
class Stream:
    """Anything with a shape, a dtype and slices. It holds no cells between sweeps.

    Attributes:
        dtype: That of the tiles: the source's own, unless JAX would narrow it.
        chunks: The shape of the pieces that the source is stored in.
        fill: The value of a missing count, which may be negative.
    """

    def __init__(
        self,
        source: Any,
        name: str,
        fill: float | None = None,
        sharding: NamedSharding | None = None,
        progress: Progress | bool = False,
    ) -> None:
        self.source, self.name, self.fill, self.sharding = source, name, fill, sharding
        self.shape: tuple[int, ...] = tuple(map(int, source.shape))
        own = np.dtype(source.dtype).newbyteorder("=")
        self.dtype = jax.dtypes.canonicalize_dtype(own)
        if self.dtype != own:  # Without x64, integers would wrap to 32 bits.
            self.dtype = np.dtype(np.float32)
        self.chunks, self.progress = _chunks(source), progress
        self.shards = checked_shards(sharding, self.shape)
        self._pool = ThreadPoolExecutor(AHEAD)
        self._slabs: dict[int, dict[tuple[int, int, int], Future[np.ndarray]]] = {}
        self._report = progress if callable(progress) else None
        self._error: Exception | None = None
        self._checked: set[str] = set()

    def tiled_mode(self) -> int | None:
        """The mode that its chunks cut finest, unless the first will do. None is any mode."""
        if self.sharding is not None:
            return 0
        if max(self.chunks) == 1:
            return None
        size = math.prod(self.shape) * self.dtype.itemsize
        slabs = [size * chunk / n for chunk, n in zip(self.chunks, self.shape, strict=True)]
        return 0 if slabs[0] <= min(LARGEST_SLAB, size / 2) else slabs.index(min(slabs))

    def reader(self, tiling: Tiling) -> Callable[[Tile], Array]:
        """A function from a tile to its cells."""
        shape = [tiling.rows if k == tiling.mode else n for k, n in enumerate(self.shape)]
        result = jax.ShapeDtypeStruct(shape, self.dtype)

        def serve(place: int) -> np.ndarray:
            shard, number = divmod(place, tiling.count)
            try:
                return self._tile(tiling, number, shard)
            except Exception as error:
                self._error = error
                self._slabs.pop(shard, None)
                raise

        def read(number: Array, shard: Array | int) -> Array:
            return fetch(serve, result, shard * tiling.count + number)

        if self.sharding is None:
            return lambda tile: read(jnp.asarray(tile.number), 0)
        axes = self.sharding.spec[0]
        own_rows = jax.shard_map(
            lambda number: read(number, lax.axis_index(axes)),
            mesh=self.sharding.mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(axes),
            check_vma=False,
        )
        return lambda tile: own_rows(jnp.asarray(tile.number))

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Draw the bar, and raise what reading raised, which JAX would wrap in its own error."""
        self._error, self._checked = None, set()
        with progress_bar(f"Sweeping the {self.name}", self.progress is True) as draw:
            self._report = self.progress if callable(self.progress) else draw
            try:
                yield
            except Exception:
                if self._error is None:
                    raise
                raise self._error from self._error.__cause__
            finally:
                self._report = self.progress if callable(self.progress) else None
                self._slabs = {}

    def to_numpy(self) -> np.ndarray:
        return self._read(0, 0, self.shape[0])

    def _tile(self, tiling: Tiling, number: int, shard: int) -> np.ndarray:
        """Cut a tile from slabs of whole chunks, and start on the slabs that come next."""
        mode, rows, length = tiling.mode, tiling.rows, tiling.length // tiling.shards
        low, high = shard * length, (shard + 1) * length
        start = min(low + number * rows, high - rows)
        chunk, row = self.chunks[mode], math.prod(self.shape) // tiling.length * self.dtype.itemsize
        depth = rows * max(
            min(SLAB_TILES, tiling.count // SLAB_TILES, LARGEST_SLAB // (rows * row)), 1
        )
        depth = min(chunk * math.ceil(depth / chunk), max(depth, LARGEST_SLAB // row))
        first, last = start // depth, (start + rows - 1) // depth
        # A sweep runs from the last tile to the first.
        wanted = range(last, max(first - AHEAD, low // depth) - 1, -1)
        spans = [(mode, max(k * depth, low), min((k + 1) * depth, high)) for k in wanted]
        held = self._slabs.get(shard, {}) if number < tiling.count - 1 else {}
        slabs = {span: held.get(span) or self._pool.submit(self._read, *span) for span in spans}
        self._slabs[shard] = slabs if number else {}
        parts = [
            slabs[span].result()[_rows(mode, max(start - span[1], 0), start + rows - span[1])]
            for span in reversed(spans[: last - first + 1])
        ]
        if self._report is not None:
            self._report(tiling.count - number, tiling.count)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, mode)

    def _read(self, mode: int, start: int, stop: int) -> np.ndarray:
        where = f"{self.name}[{':, ' * mode}{start}:{stop}]"
        shape = tuple(stop - start if k == mode else n for k, n in enumerate(self.shape))
        try:
            part = self.source[_rows(mode, start, stop)]
            if np.ma.isMaskedArray(part):  # As netCDF4 gives.
                part = part.filled(np.nan if self.fill is None else self.fill)
            slab = np.asarray(part, self.dtype, order="C")
            # A view of a file is touched, so that it is this thread that waits for the disk.
            slab.ravel().view(np.uint8)[:: mmap.PAGESIZE].max()
        except Exception as error:
            raise OSError(f"{where} could not be read: {type(error).__name__}: {error}") from error
        if slab.shape != shape:
            raise OSError(f"{where} was read with shape {slab.shape}, and should have {shape}.")
        if where not in self._checked and (bad := self._negative(slab)).any():
            cell = np.array(np.unravel_index(bad.argmax(), shape))
            value, cell[mode] = slab[tuple(cell)], cell[mode] + start
            fix = f" If that marks a missing count, pass as_counts(counts, missing={value:g})."
            raise ValueError(
                f"{self.name} is negative ({value:g}) at {tuple(cell.tolist())}."
                + fix * (self.name == "counts")
            )
        self._checked.add(where)
        return slab

    def _negative(self, slab: np.ndarray) -> np.ndarray:
        return slab < 0 if self.fill is None else (slab < 0) & (slab != self.fill)


def is_lazy(array: Any) -> bool:
    """Whether it can give slices without being read whole, as memmaps, zarr and xarray can."""
    if isinstance(array, np.ndarray | np.generic | jax.Array):
        return isinstance(array, np.memmap)
    sliced = hasattr(array, "shape") and hasattr(array, "__getitem__")
    return sliced and isinstance(getattr(array, "dtype", None), np.dtype)


def _rows(mode: int, start: int, stop: int) -> tuple[slice, ...]:
    return (*itertools.repeat(slice(None), mode), slice(start, stop))


def _chunks(source: Any) -> tuple[int, ...]:
    shape = tuple(source.shape)
    if chunks := getattr(source, "chunks", None):  # Dask lists every chunk's length.
        return tuple(int(np.max(chunk)) for chunk in chunks)
    if stored := getattr(source, "encoding", {}).get("preferred_chunks"):  # An xarray of a file.
        return tuple(int(np.max(stored.get(name, 1))) for name in source.dims)
    if isinstance(source, np.ndarray):  # Only along its outermost axis is a slab in one piece.
        outer = max(range(len(shape)), key=lambda k: abs(source.strides[k]) * (shape[k] > 1))
        return tuple(1 if k == outer else n for k, n in enumerate(shape))
    return (1,) * len(shape)


def checked_shards(sharding: NamedSharding | None, shape: tuple[int, ...]) -> int:
    """How many equal parts of the first mode it makes. It may split no other mode."""
    if sharding is None:
        return 1
    spec = tuple(sharding.spec) if isinstance(sharding, NamedSharding) else ()
    if not spec or spec[0] is None or any(axes is not None for axes in spec[1:]):
        raise ValueError(
            "sharding must be a NamedSharding that splits the first mode alone, as in "
            f'jax.NamedSharding(mesh, jax.P("location")), but is {sharding}.'
        )
    count = math.prod(sharding.mesh.shape[axis] for axis in np.ravel(spec[0]).tolist())
    if shape[0] % count:
        raise ValueError(
            f"the first mode has {shape[0]} positions, which {count} devices cannot share equally. "
            f"Pad it with missing counts to {math.ceil(shape[0] / count) * count}."
        )
    return count
