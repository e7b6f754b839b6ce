"""`detect` on large tables, beside a pass over their counts, each in its own process."""

import json
import sys
import time
from typing import Any, NamedTuple

import numpy as np

from bench.processes import run_python
from bench.simulated import overdispersed
from bench.timing import peak_gigabytes, seconds_a_pass


class Case(NamedTuple):
    """A table of locations x categories x periods."""

    shape: tuple[int, int, int]
    baseline: int
    mapped: bool = False


GROUPS = {
    "large": (Case((3000, 20, 520), 104),),
    "wide": (Case((1000, 10, 300), 20), Case((10_000, 10, 30), 20)),
    "map": (Case((3000, 1, 200), 52), Case((3000, 1, 200), 52, True)),
    "map-large": (Case((3000, 20, 520), 104, True),),
    "map-growth": (Case((3000, 4, 200), 52, True), Case((30_000, 4, 200), 52, True)),
}


def measure(case: Case) -> None:
    """Print the seconds of `detect`, compiling included, and of a pass; its peaks; its alarms."""
    import posstend_jax as ps

    counts = np.empty(case.shape)
    for category in range(case.shape[1]):  # One at a time, so that drawing sets no peak.
        counts[:, category] = overdispersed(category, (case.shape[0], 1, case.shape[2]))[:, 0]
    points = np.random.default_rng(0).random((len(counts), 2))
    options: dict[str, Any] = {"coordinates": points} if case.mapped else {}
    detect, start = ps.detect, time.perf_counter()
    result = detect(counts, baseline=case.baseline, **options)
    seconds, peak, alarms = time.perf_counter() - start, peak_gigabytes(), int(result.alarm.sum())

    from posstend_jax.detection.result import CELL_FIELDS

    start = time.perf_counter()
    for name in CELL_FIELDS:
        getattr(result, name)
    reading, peak_read = time.perf_counter() - start, peak_gigabytes()
    del result
    print(json.dumps([seconds, seconds_a_pass(counts), peak, reading, peak_read, alarms]))


def print_row(case: Case) -> None:
    """Memory is also given as a multiple of the counts, which are float64 and are part of it."""
    output = run_python("-c", f"from bench.large_detect import *; measure({case!r})")
    seconds, a_pass, peak, reading, peak_read, alarms = json.loads(output)
    name = " x ".join(f"{n:,}" for n in case.shape) + ", with a map" * case.mapped
    print(
        f"| {name} | {seconds:.1f} | {seconds / a_pass:,.0f} | {peak:.2f} "
        f"| {1e9 * peak / (8 * np.prod(case.shape)):.1f} | {reading:.1f} s more, "
        f"{peak_read:.2f} GB | {alarms} in {case.shape[2] - case.baseline} |",
        flush=True,
    )


def main() -> None:
    """Print the time, the peak memory and the alarms, of all groups or those that are named."""
    print("| table | seconds | passes | peak GB | times the counts | every array read | alarms |")
    print("| --- | ---: | ---: | ---: | ---: | --- | --- |")
    for name in sys.argv[1:] or GROUPS:
        for case in GROUPS[name]:
            print_row(case)


if __name__ == "__main__":
    main()
