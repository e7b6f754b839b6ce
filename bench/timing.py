"""Time, memory and tables for the benchmarks."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, waiting for the device, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def warm_seconds(call: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of a call, after one that is not counted."""
    timed(call)
    return statistics.median(timed(call)[0] for _ in range(repeats))


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The seconds taken to trace and compile a function, and the executable."""
    return timed(lambda: jax.jit(function).lower(*arguments).compile())


def seconds_a_pass(counts: ArrayLike) -> float:
    """A pass is one jitted sum(clip(exp(a) - y, -3, 3)) over the tensor."""
    log_mean = jnp.log1p(cases := jnp.asarray(counts))
    one_pass = jax.jit(lambda a, y: jnp.sum(jnp.clip(jnp.exp(a) - y, -3, 3)))
    return warm_seconds(lambda: one_pass(log_mean, cases), 9)


def peak_gigabytes() -> float:
    """The most memory held so far, on the accelerator if there is one."""
    if memory := jax.local_devices()[0].memory_stats():
        return memory["peak_bytes_in_use"] / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
