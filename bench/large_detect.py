"""`detect` on large tables, with and without a map, each in a process of its own."""

import multiprocessing
import resource
import sys
import time

import numpy as np

from bench.simulated import overdispersed

# Locations, categories, periods, the baseline, and whether there is a map.
CASES = {
    "large": ((3000, 20, 520, 104, False),),
    "wide": ((1000, 10, 300, 20, False), (10_000, 10, 30, 20, False)),
    "map": ((3000, 1, 200, 52, False), (3000, 1, 200, 52, True), (30_000, 1, 200, 52, True)),
}


def measure(case: tuple[int, int, int, int, bool]) -> str:
    """A row of the table. The time includes compiling."""
    import posstend_jax as ps

    *shape, baseline, mapped = case
    start = time.perf_counter()
    counts = overdispersed(0, (shape[0], shape[1], shape[2]))
    options = {"coordinates": np.random.default_rng(0).random((shape[0], 2))} if mapped else {}
    drawn = time.perf_counter()
    alarms = ps.detect(counts, baseline=baseline, **options).alarm.sum()
    seconds = time.perf_counter() - drawn
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return (
        f"| {' x '.join(f'{n:,}' for n in shape)}{', with a map' * mapped} | {seconds:.1f} "
        f"| {seconds / (drawn - start):.0f} | {peak / 1e9:.2f} | {peak / counts.nbytes:.0f} "
        f"| {alarms} in {shape[2] - baseline} |"
    )


def main() -> None:
    """Print the time, the peak memory and the alarms, of all cases or those that are named."""
    print("| table | seconds | over drawing it | peak GB | over the counts | false alarms |")
    print("| --- | --- | --- | --- | --- | --- |")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in sys.argv[1:] or CASES:
            for case in CASES[name]:
                print(pool.apply(measure, (case,)), flush=True)


if __name__ == "__main__":
    main()
