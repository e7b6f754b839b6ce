"""Timing and tables for the benchmarks."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax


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


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
