"""Map a function over replicates, in chunks that fit memory and spread over the local devices."""

import math
import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from posstend_jax.charts.monitor import Generator, Progress

# Counts in one device's chunk. A CPU is fastest when a chunk stays in its cache.
_CPU_CELLS = 2**17
_ACCELERATOR_CELLS = 2**24
_LARGEST_CHUNK = 1024
_UNBATCHED = {"while", "cholesky", "triangular_solve", "lu", "eigh", "svd", "qr"}

# `(key, baseline) -> arrays`, as a pytree such as `jax.tree_util.Partial`.
Replicate = Callable[[PRNGKeyArray, int], PyTree]


def as_pytree(function: Callable[..., Any]) -> Any:
    """A callable that `jit` accepts as an argument: its arrays are traced, its code is static."""
    is_leaf = jax.tree_util.all_leaves([function])
    return Partial(function) if is_leaf else function


def check_count(name: str, value: int, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


@jax.jit
def _any_draw(generator: Generator) -> Any:
    return generator(jax.random.key(0))


def counts_shape(generator: Generator, baseline: int) -> tuple[int, ...]:
    """The shape of a generator's counts, checked against the baseline. Nothing is drawn."""
    check_count("baseline", baseline, 0)
    drawn = _any_draw.eval_shape(as_pytree(generator))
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


@partial(jax.jit, static_argnames="baseline")
def _replicate_at(replicate: Replicate, root: PRNGKeyArray, index: Array, baseline: int) -> PyTree:
    return replicate(jax.random.fold_in(root, index), baseline)


def _gains_nothing_from_vmap(jaxpr: Jaxpr) -> bool:
    """On a CPU, a batched loop waits for its slowest member, and LAPACK takes one at a time."""
    names = {equation.primitive.name for equation in jaxpr.eqns}
    inner = (each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params))
    return bool(names & _UNBATCHED) or any(map(_gains_nothing_from_vmap, inner))


def stack_replicates(
    replicate: Replicate, root: PRNGKeyArray, indices: Array, baseline: int
) -> PyTree:
    """`replicate(fold_in(root, i), baseline)` for each index, in pure JAX."""
    jaxpr = _replicate_at.trace(replicate, root, indices[0], baseline=baseline).jaxpr.jaxpr
    one = partial(_replicate_at, replicate, root, baseline=baseline)
    if jax.default_backend() == "cpu" and _gains_nothing_from_vmap(jaxpr):
        return jax.lax.map(one, indices)
    return jax.vmap(one)(indices)


@partial(jax.jit, static_argnames=("baseline", "mesh"))
def _chunk(
    replicate: Replicate, root: PRNGKeyArray, indices: Array, baseline: int, mesh: Mesh | None
) -> PyTree:
    run = partial(stack_replicates, baseline=baseline)
    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec("replicate")
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
        )
    return run(replicate, root, indices)


def _is_safe_in_threads(program: str) -> bool:
    """Whether several copies of a StableHLO program can run on the CPU at once.

    A batched LAPACK call holds one of XLA's threads while it waits for the others, so as many
    such calls as there are threads wait for ever. Any call out of XLA that is not known to be a
    single LAPACK problem is taken to do the same.
    """
    calls = re.findall(r"stablehlo\.(?:custom_call|fft) .*", program)
    return all("@lapack_" in call and not re.search(r"tensor<(\d+x){3}", call) for call in calls)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _compiled_chunks(
    replicate: Replicate, root: PRNGKeyArray, baseline: int, chunk_size: int
) -> tuple[Callable[[int], PyTree], int, bool]:
    """A function of a chunk's first index, the chunk's size, and whether threads may share it."""
    devices = jax.local_devices()
    mesh = Mesh(np.array(devices), ("replicate",)) if len(devices) > 1 else None
    size = math.ceil(chunk_size / len(devices)) * len(devices)
    indices = np.arange(size, dtype=np.uint32)
    replicate = jax.device_put(replicate)
    lowered = _chunk.lower(replicate, root, indices, baseline, mesh)
    compiled = lowered.compile()
    # One chunk is too small for XLA to spread over a CPU's cores, so each core takes its own.
    on_cpu = jax.default_backend() == "cpu"
    threaded = on_cpu and mesh is None and _is_safe_in_threads(lowered.as_text())
    return lambda start: compiled(replicate, root, indices + np.uint32(start)), size, threaded


def map_replicates(
    replicate: Replicate,
    *,
    baseline: int,
    replicates: int,
    seed: int,
    chunk_size: int | None,
    progress: Progress | None = None,
    keep: Callable[[PyTree], PyTree] = lambda result: result,
) -> PyTree:
    """Stack `replicate(fold_in(key(seed), i), baseline)` over `i`, as NumPy arrays.

    With no `chunk_size`, `replicate` is not traced: it runs on the host, a thread a core, and calls
    compiled programs of its own. `keep` picks the arrays to fetch from each chunk's result, so that
    callers who want different parts share one compilation.
    """
    check_count("replicates", replicates, 1)
    check_count("seed", seed, 0)
    root, baseline = jax.random.key(seed), int(baseline)

    def on_host(index: int) -> PyTree:
        result = replicate(jax.random.fold_in(root, index), baseline)
        return jax.tree.map(lambda array: array[None], result)

    chunk_from, size, threaded = on_host, 1, True
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, 1)
        chunk_from, size, threaded = _compiled_chunks(replicate, root, baseline, chunk_size)

    chunks, starts = [], range(0, replicates, size)
    pool = ThreadPoolExecutor(_cores() if threaded else 1)
    try:
        for chunk in pool.map(lambda start: jax.device_get(keep(chunk_from(start))), starts):
            chunks.append(chunk)
            if progress is not None:
                progress(min(len(chunks) * size, replicates), replicates)
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:replicates], *chunks)
