"""Map a function over replicates, in chunks that fit memory and spread over the local devices."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from posstend_jax.monitoring.monitor import Generator, Progress

# Counts in one device's chunk. A CPU is fastest when a chunk stays in its cache.
_CPU_CELLS = 2**17
_ACCELERATOR_CELLS = 2**24
_LARGEST_CHUNK = 1024


def as_pytree(function: Callable[..., Any]) -> Any:
    """A callable that `jit` accepts as an argument: its arrays are traced, its code is static."""
    is_leaf = jax.tree_util.all_leaves([function])
    return Partial(function) if is_leaf else function


def check_count(name: str, value: int, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


@jax.jit
def _draw(generator: Generator) -> Any:
    return generator(jax.random.key(0))


def counts_shape(generator: Generator, baseline: int) -> tuple[int, ...]:
    """The shape of a generator's counts, checked against the baseline. Nothing is drawn."""
    check_count("baseline", baseline, 0)
    drawn = _draw.eval_shape(as_pytree(generator))
    if not isinstance(drawn, tuple | list) or len(drawn) != 2:
        raise ValueError("the generator must return a pair: (counts, population)")
    shape = drawn[0].shape
    if not shape or shape[-1] <= baseline:
        raise ValueError(
            f"the generator's counts have shape {shape}, which leaves no period after a baseline "
            f"of {baseline}; time is the last axis, and it includes the baseline"
        )
    return shape


def default_chunk_size(shape: tuple[int, ...]) -> int:
    """Replicates at a time. It depends on the shape alone, so more replicates do not recompile."""
    cells = _CPU_CELLS if jax.default_backend() == "cpu" else _ACCELERATOR_CELLS
    return min(max(cells // math.prod(shape), 1), _LARGEST_CHUNK) * jax.local_device_count()


@partial(jax.jit, static_argnames=("baseline", "mesh"))
def _chunk(
    replicate: Callable[[PRNGKeyArray, int], PyTree],
    root: PRNGKeyArray,
    indices: Array,
    baseline: int,
    mesh: Mesh | None,
) -> PyTree:
    def run(replicate: Callable[..., PyTree], root: PRNGKeyArray, indices: Array) -> PyTree:
        return jax.vmap(lambda i: replicate(jax.random.fold_in(root, i), baseline))(indices)

    if mesh is None:
        return run(replicate, root, indices)
    whole, split = PartitionSpec(), PartitionSpec("replicate")
    sharded = jax.shard_map(
        run, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    return sharded(replicate, root, indices)


def map_replicates(
    replicate: Callable[[PRNGKeyArray, int], PyTree],
    *,
    baseline: int,
    replicates: int,
    seed: int,
    chunk_size: int,
    progress: Progress | None = None,
) -> PyTree:
    """Stack `replicate(fold_in(key(seed), i), baseline)` over `i`, as NumPy arrays."""
    check_count("replicates", replicates, 1)
    check_count("chunk_size", chunk_size, 1)
    check_count("seed", seed, 0)
    devices = jax.local_devices()
    mesh = Mesh(np.array(devices), ("replicate",)) if len(devices) > 1 else None
    size = math.ceil(chunk_size / len(devices)) * len(devices)
    root = jax.random.key(seed)
    replicate = jax.device_put(replicate)

    chunks = []
    for start in range(0, replicates, size):
        indices = np.arange(start, start + size, dtype=np.uint32)
        chunks.append(jax.device_get(_chunk(replicate, root, indices, int(baseline), mesh)))
        if progress is not None:
            progress(min(start + size, replicates), replicates)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:replicates], *chunks)
