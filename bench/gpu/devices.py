"""Time each workload on a GPU and on the CPU, and check that their answers agree.

With no GPU, the CPU stands in for it, with the tiles, batches and products of a GPU.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import posstend_jax as ps
from bench.decomposition import cases
from bench.processes import apart
from bench.timing import print_table, timed

Call = Callable[[], Any]
CORE = (10, 6, 8)


class Workload(NamedTuple):
    """`prepare(locations, folder)` gives the call to time, whose answers are within `tolerance`."""

    prepare: Callable[[int, Path], Call]
    locations: int
    tolerance: float


def cores(case: cases.Case, counts: Any = None) -> Call:
    """The background cores, which are NaN unless they converged."""
    counts = ps.as_counts(case.counts) if counts is None else counts
    counts, population = jax.tree.map(jnp.asarray, (counts, case.population))

    def call() -> jax.Array:
        fit = ps.decompose(counts, population, *case[2:], dense=False)
        return jnp.where(fit.converged.all(), fit.background_core, jnp.nan)

    return call


def dense(locations: int, dtype: str = "float32") -> cases.Case:
    return cases.simulated_case((locations, 50, 200), CORE, 8, dtype)


def streamed(locations: int, folder: Path) -> Call:
    case = dense(locations, "int16")
    np.save(folder / "counts.npy", case.counts)
    return cores(case, ps.as_counts(np.load(folder / "counts.npy", "r"), stream=True))


def paper(*_: Any) -> Call:
    """A tensor of the paper's size. NumPy draws it, so that both devices get the same one."""
    return cores(cases.simulated_case((49, 10, 26), (5, 4, 4), 16, "float32"))


def gradient(locations: int, _: Path) -> Call:
    case = jax.tree.map(jnp.asarray, dense(locations))

    def size(lambdas: jax.Array, case: cases.Case) -> jax.Array:
        fit = ps.decompose(*case._replace(lambdas=lambdas), dense=False)
        return jnp.sum(fit.background_core**2)

    slope = jax.jit(jax.grad(size))
    return lambda: slope(case.lambdas, case)


def detect(locations: int, _: Path) -> Call:
    random = np.random.default_rng(0)
    mean = random.lognormal(2, 1, (locations, 20, 1)) * random.gamma(20, 0.05, (locations, 20, 120))
    counts = random.poisson(mean)
    return lambda: np.log(ps.detect(counts, baseline=52).expected[..., 52:])


def run_lengths(locations: int, _: Path) -> Call:
    source, chart = ps.poisson_source(12.0, shape=(locations, 10)), ps.cusum_chart(mean="estimated")
    return lambda: np.log(ps.simulate(source, chart, [8.0], baseline=15, replicates=20_000).mean)


WORKLOADS = {
    "paper": Workload(paper, 49, 1e-3),
    "newton": Workload(lambda n, _: cores(dense(n)), 1000, 1e-3),
    "int16": Workload(lambda n, _: cores(dense(n, "int16")), 5000, 1e-3),
    "sparse": Workload(lambda n, _: cores(cases.sparse_case((n, 50, 200), CORE, 2)), 10_000, 1e-2),
    "streamed": Workload(streamed, 5000, 1e-3),
    "fista": Workload(lambda *_: cores(cases.clustered_case()), 400, 1e-3),
    "gradient": Workload(gradient, 1000, 1e-2),
    "detect": Workload(detect, 1000, 1e-2),
    "simulate": Workload(run_lengths, 49, 5e-2),
}


def measure(name: str, scale: float, on_cpu: bool) -> tuple[str, float, float, np.ndarray]:
    """In a fresh process: the device, the seconds of a first and a later call, and the answer."""
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")
    device = jax.devices()[0].device_kind
    if not on_cpu and jax.default_backend() == "cpu":
        device, jax.default_backend = "cpu, planned as a GPU", lambda: "gpu"
    workload = WORKLOADS[name]
    with tempfile.TemporaryDirectory() as folder:
        call = workload.prepare(max(round(scale * workload.locations), 20), Path(folder))
        first, answer = timed(call)
        return device, first, timed(call)[0], np.asarray(answer)


def difference(answer: np.ndarray, other: np.ndarray) -> float:
    """The largest, relative to the answers where they exceed 1. It is NaN if either has a NaN."""
    return float(np.max(np.abs(answer - other) / np.maximum(np.abs(other), 1)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the locations")
    options, rows, failed, device = parser.parse_args(), [], [], ""
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"no workload is named {unknown.pop()}")
    for name in options.names or WORKLOADS:
        runs = [apart(measure, name, options.scale, on_cpu) for on_cpu in (True, False)]
        (_, _, peer, truth), (device, first, seconds, answer) = runs
        gap, tolerance = difference(answer, truth), WORKLOADS[name].tolerance
        failed += [] if gap <= tolerance else [name]
        compiling = max(first - seconds, 0)  # The noise in a long run can exceed it.
        times = f"{peer:.3g}", f"{seconds:.3g}", f"{peer / seconds:.2f}", f"{compiling:.1f}"
        rows.append([name, *times, f"{gap:.0e} of {tolerance:.0e}"])
    print(f"The device is: {device}.\n")
    header = ["CPU (s)", "device (s)", "times as fast", "compiling (s)", "difference, of allowed"]
    print_table(["workload", *header], rows)
    print(f"\nThe answers differ: {', '.join(failed)}." if failed else "\nEvery answer agrees.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
