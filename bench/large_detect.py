"""`detect` on large tables, beside the first release and with a map, each in its own process."""

import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.released import CHECKOUT, RELEASE, released_source, run_python
from bench.simulated import overdispersed


class Case(NamedTuple):
    """A table of locations x categories x periods."""

    shape: tuple[int, int, int]
    baseline: int
    mapped: bool = False
    released: bool = False


# The first case of each group is the peer of the rest.
GROUPS = {
    "large": (Case((3000, 20, 520), 104, released=True), Case((3000, 20, 520), 104)),
    "wide": (Case((1000, 10, 300), 20), Case((10_000, 10, 30), 20)),
    "map": (Case((3000, 1, 200), 52), Case((3000, 1, 200), 52, True)),
    "map-large": (Case((3000, 20, 520), 104), Case((3000, 20, 520), 104, True)),
    "map-growth": (Case((3000, 4, 200), 52, True), Case((30_000, 4, 200), 52, True)),
}


def measure(case: Case) -> None:
    """Print the seconds that `detect` takes, compiling included, and its alarms."""
    import posstend_jax as ps

    counts = np.empty(case.shape)
    for category in range(case.shape[1]):  # One at a time, so that drawing sets no peak.
        counts[:, category] = overdispersed(category, (case.shape[0], 1, case.shape[2]))[:, 0]
    points = np.random.default_rng(0).random((len(counts), 2))
    options = {"coordinates": points} if case.mapped else {}
    detect, start = ps.detect, time.perf_counter()
    alarms = detect(counts, baseline=case.baseline, **options).alarm.sum()
    print(json.dumps([time.perf_counter() - start, int(alarms)]))


def print_group(cases: tuple[Case, ...], release: Path) -> None:
    """A row for each case."""
    peer = None
    for case in cases:
        code = f"from bench.large_detect import *; measure({case!r})"
        run = run_python(release if case.released else CHECKOUT, "-c", code)
        seconds, alarms = json.loads(run.output)
        peer = peer or (seconds, run.peak_bytes)
        name = " x ".join(f"{n:,}" for n in case.shape)
        name += ", with a map" * case.mapped + f", at {RELEASE}" * case.released
        print(
            f"| {name} | {seconds:.1f} | {seconds / peer[0]:.2f} | {run.peak_bytes / 1e9:.2f} "
            f"| {run.peak_bytes / peer[1]:.2f} | {alarms} in {case.shape[2] - case.baseline} |",
            flush=True,
        )


def main() -> None:
    """Print the time, the peak memory and the alarms, of all groups or those that are named."""
    print("| table | seconds | ratio | peak GB | ratio | false alarms |")
    print("| --- | ---: | ---: | ---: | ---: | --- |")
    with released_source() as release:
        for name in sys.argv[1:] or GROUPS:
            print_group(GROUPS[name], release)


if __name__ == "__main__":
    main()
