"""Each workaround in `posstend_jax/xla` taken out in turn, on the work that it is there for."""

import importlib
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import posstend_jax as ps
from bench.processes import run_python
from bench.simulated import overdispersed
from bench.timing import peak_gigabytes, timed, warm_seconds

ROUNDS = 2


def large_table() -> float:
    """seconds of `detect` on 1000 x 20 x 100, compiled"""
    counts = overdispersed(0, (1000, 20, 100))
    return warm_seconds(lambda: ps.detect(counts, baseline=40, season=None), 1)


def seasonal_table() -> float:
    """seconds of `detect` on 1000 x 20 x 100 with a season, compiled"""
    counts = overdispersed(0, (1000, 20, 100))
    return warm_seconds(lambda: ps.detect(counts, baseline=40, season=12), 1)


def mapped_table() -> float:
    """seconds of `detect` on 200 x 2 x 100 with a map, compiled"""
    counts, points = overdispersed(0, (200, 2, 100)), np.random.default_rng(0).random((200, 2))
    return warm_seconds(lambda: ps.detect(counts, baseline=40, coordinates=points), 1)


def small_table() -> float:
    """seconds of a first `detect` on 49 x 6 x 17"""
    return timed(lambda: ps.detect(overdispersed(0, (49, 6, 17)), baseline=11))[0]


def brief_table() -> float:
    """seconds of a first `detect` on 49 x 6 x 17, as the command runs it"""
    from posstend_jax.xla.interpreting import brief_work

    with brief_work(True):
        return small_table()


def repeated_table() -> float:
    """seconds of a first `detect` on 49 x 6 x 17, with compiled programs on disk"""
    from posstend_jax.xla.traces import keep_traces_in

    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", sys.argv[-1])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    keep_traces_in(Path(sys.argv[-1]))
    return small_table()


def peak_memory() -> float:
    """peak GB of `detect` on 1000 x 20 x 300"""
    ps.detect(overdispersed(0, (1000, 20, 300)), baseline=40, season=None)
    return peak_gigabytes()


def run_lengths() -> float:
    """seconds of `simulate` on 49 x 10 Poisson series, compiled"""
    source = ps.poisson_source(12.0, shape=(49, 10))
    chart = ps.cusum_chart(mean=12.0, sd=12**0.5, shape=(49, 10))
    return warm_seconds(lambda: ps.simulate(source, chart, 10.0, replicates=1000).mean, 1)


def _nested(function: Any, shape: tuple[int, ...], *arrays: Any) -> Any:
    return function(*arrays).reshape(shape)


# By module and name: what stands in for the workaround, and where it should gain.
PLAIN: dict[str, tuple[Callable[..., Any], list[Callable[[], float]]]] = {
    "fusion.materialise": (lambda tree: tree, [large_table, seasonal_table, mapped_table]),
    "fusion.sum_rows": (lambda x: x.sum(0), [large_table]),
    "fusion.max_rows": (lambda x: x.max(0), [large_table]),
    "fusion.flattened": (_nested, [run_lengths]),
    "compiling.quick_to_compile": (lambda optimised: {}, [small_table]),
    "compiling.quick_to_run": (dict, [run_lengths]),
    "compiling.return_freed_memory": (lambda: None, [peak_memory]),
    "interpreting.is_brief": (lambda: False, [brief_table]),
    "traces.kept": (lambda function, variant="": function, [repeated_table]),
}


def take_out(name: str) -> None:
    """Replace a workaround, in its module and in those that have imported it."""
    module, function = name.split(".")
    own = getattr(importlib.import_module(f"posstend_jax.xla.{module}"), function)
    for key, each in list(sys.modules.items()):
        if key.startswith("posstend_jax.") and vars(each).get(function) is own:
            setattr(each, function, PLAIN[name][0])


def measured(work: Callable[[], float], without: str | None, folder: str) -> float:
    """In a process of its own."""
    change = f"take_out({without!r}); " if without else ""
    code = f"from bench.workarounds import *; {change}print({work.__name__}())"
    return float(run_python("-c", code, folder))


def main() -> None:
    """Print the best of a few rounds, of all workarounds or those that are named."""
    print("| workaround | measure | with | without, as a ratio |\n| --- | --- | ---: | ---: |")
    for name in sys.argv[1:] or PLAIN:
        for work in PLAIN[name][1]:
            with tempfile.TemporaryDirectory() as folder:
                pairs = [[measured(work, n, folder) for n in (None, name)] for _ in range(ROUNDS)]
            own, plain = np.min(pairs, axis=0)
            print(f"| `{name}` | {work.__doc__} | {own:.2f} | {plain / own:.2f} |", flush=True)


if __name__ == "__main__":
    main()
