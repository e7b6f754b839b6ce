"""Periods for each false alarm, and the false discovery rate, from whole `detect` calls."""

import math
import warnings

import numpy as np

import posstend_jax as ps
from bench import weekly_deaths
from bench.simulated import KINDS, in_control, with_hotspots

_CASES = [(kind, 50, 60 if index < 3 else 15) for index, kind in enumerate(KINDS)]
_CASES += [("overdispersed", 200, 30)]


def main() -> None:
    """Print the tables."""
    warnings.simplefilter("ignore", ps.PosstendWarning)
    print("| 20 x 4 x 340, baseline 40 | arl0 | runs | periods an alarm | standard error |")
    print("| --- | --- | --- | --- | --- |")
    for kind, arl0, runs in _CASES:
        alarms = np.array(
            [
                ps.detect(in_control(kind, seed), baseline=40, arl0=arl0).alarm.sum()
                for seed in range(5000, 5000 + runs)
            ]
        )
        measured = 300 / alarms.mean()
        error = measured * alarms.std(ddof=1) / alarms.mean() / math.sqrt(runs)
        print(f"| {KINDS[kind]} | {arl0} | {runs} | {measured:.1f} | {error:.1f} |", flush=True)

    print("\n| hot-spots | cells reported | false among them | planted cells found |")
    print("| --- | --- | --- | --- |")
    for size, periods in ((2, 8), (3, 5), (6, 2)):
        counts, planted = zip(*(with_hotspots(s, size, periods) for s in range(5)), strict=True)
        reported = np.array([ps.detect(each, baseline=40).hotspot for each in counts])
        true = (reported & np.array(planted)).sum()
        print(
            f"| {size} sd for {periods} periods | {reported.sum()} "
            f"| {1 - true / reported.sum():.1%} | {true / np.sum(planted):.0%} |"
        )

    if weekly_deaths.FOLDER.is_dir():
        result = ps.detect(weekly_deaths.load(weekly_deaths.QUIET_CAUSES), baseline=156)
        print(f"\nReal weekly deaths: {result.alarm.sum()} alarms in 157 weeks at arl0=50.")


if __name__ == "__main__":
    main()
