"""`decompose` on 1e9 sparse cells and 2e9 int16 cells on disk, against dense fits of a part."""

import argparse
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import posstend_jax as ps
from bench.decomposition.cases import simulated_case, sparse_case, splines
from bench.processes import apart
from bench.timing import compiled, print_table, timed, warm_seconds

SERIES, CORE = (50, 200), (10, 6, 8)
PART = 5000  # Locations in the dense fits: 5e7 cells.


class Result(NamedTuple):
    """Seconds a cell for the whole fit, its sweeps, and the most private bytes so far."""

    seconds: float
    sweeps: int
    peak: int
    converged: bool


@contextmanager
def private_peak() -> Iterator[list[int]]:
    """The process's memory without the pages of files, which the system can take back."""
    peak, done, process = [0], threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.05):
            memory = process.memory_info()
            peak[0] = max(peak[0], memory.rss - getattr(memory, "shared", 0))

    threading.Thread(target=watch).start()
    try:
        yield peak
    finally:
        done.set()


def fit(counts: Any, population: np.ndarray, lam: float, repeats: int = 0) -> Result:
    shape = counts.shape
    with private_peak() as peak:
        counts = jax.tree.map(jnp.asarray, ps.as_counts(counts))
        given = counts, jnp.asarray(population), lam, splines(shape, CORE)
        _, program = compiled(lambda *given: ps.decompose(*given, dense=False), *given)
        seconds, found = timed(lambda: program(*given))
        if repeats:
            seconds = warm_seconds(lambda: program(*given), repeats)
    return Result(seconds / counts.size, int(found.steps[0]) + 1, peak[0], bool(found.converged[0]))


def sparse(locations: int, dense: bool = False) -> Result:
    case = sparse_case((locations, *SERIES), CORE, 1)
    counts = case.counts.toarray().astype("float32") if dense else case.counts
    return fit(counts, case.population, case.lambdas[0], 2 * dense)


def integers(locations: int, file: Path | None = None) -> Result:
    """A part is repeated to fill the file, since drawing it all would take minutes."""
    case = simulated_case((min(PART, locations), *SERIES), CORE, 1, "int16")
    population = np.resize(case.population, (locations, 1, SERIES[1]))[..., :1]
    if file is None:
        return fit(case.counts.astype("float32"), population, 10.0, 2)
    with file.open("wb") as output:
        for start in range(0, locations, PART):
            case.counts[: locations - start].tofile(output)
    del case
    counts = np.memmap(file, "int16", "r", shape=(locations, *SERIES))
    return fit(ps.as_counts(counts, stream=True, progress=False), population, 10.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=1e9, help="sparse; twice as many on disk")
    locations = round(parser.parse_args().cells / np.prod(SERIES))
    part, rows = min(PART, locations), []
    with tempfile.TemporaryDirectory() as folder:
        for name, dense, own in (
            ("sparse", (sparse, part, True), (sparse, locations)),
            ("int16 on disk", (integers, part), (integers, 2 * locations, Path(folder) / "counts")),
        ):
            # The dense fit runs before and after, since the machine's speed drifts.
            before, found, after = apart(*dense), apart(*own), apart(*dense)
            peer, cells = (before.seconds + after.seconds) / 2, own[1] * np.prod(SERIES)
            rows.append(
                [
                    name,
                    f"{cells:.0e}",
                    f"{found.seconds * cells:.0f}",
                    f"{found.sweeps} against {before.sweeps}",
                    f"{found.seconds / peer:.2f}",
                    f"{found.seconds / found.sweeps / peer * before.sweeps:.2f}",
                    f"{found.peak / 1e9:.2f}",
                    found.converged,
                ]
            )
    print(f"One lambda, against float32 counts of {part * np.prod(SERIES):.0e} cells.\n")
    header = ["counts", "cells", "run (s)", "sweeps", "time a cell, over dense", "a sweep's"]
    print_table([*header, "peak private (GB)", "converged"], rows)


if __name__ == "__main__":
    main()
