"""`detect` on 3,000 x 20 x 520, compiling included, against drawing the same counts in NumPy."""

import resource
import time

import numpy as np

import posstend_jax as ps
from bench.simulated import overdispersed


def main() -> None:
    """Print the time, the peak memory and the alarms."""
    start = time.perf_counter()
    counts = overdispersed(0, (3000, 20, 520))
    drawn = time.perf_counter()
    result = ps.detect(counts, baseline=104)
    seconds = time.perf_counter() - drawn
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(
        "| cells | seconds | over drawing them | peak GB | over the counts | false alarms in 416 |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    print(
        f"| {counts.size:,} | {seconds:.0f} | {seconds / (drawn - start):.0f} | {peak / 1e9:.1f} "
        f"| {peak / counts.nbytes:.0f} | {np.sum(result.alarm)} |"
    )


if __name__ == "__main__":
    main()
