"""Outbreaks injected into real weekly deaths: `detect` against R's surveillance package."""

import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import posstend_jax as ps
from bench import weekly_deaths
from bench.weekly_deaths import OUTBREAK_BASELINE, inject, share_found

_SEEDS = 9
_PEERS = ("farringtonFlexible", "earsC", "glrnb")


def _ours(counts: np.ndarray) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    score = ps.detect(counts, baseline=OUTBREAK_BASELINE).score
    return score, time.perf_counter() - start


def _peer(method: str, counts: np.ndarray) -> tuple[np.ndarray, float]:
    # Empty cells are counts of 1 to 9, and glrnb takes no missing value.
    series = np.nan_to_num(counts, nan=5) if method == "glrnb" else counts
    with tempfile.TemporaryDirectory() as folder:
        given, scored = Path(folder, "counts.csv"), Path(folder, "scores.csv")
        np.savetxt(given, series.reshape(-1, counts.shape[-1]).T, fmt="%g", delimiter=",")
        script = Path(__file__).with_name("surveillance.R")
        seconds = subprocess.check_output(
            ["Rscript", script, method, given, str(OUTBREAK_BASELINE), scored]
        )
        return np.loadtxt(scored, delimiter=",").T.reshape(*counts.shape[:2], -1), float(seconds)


def main() -> None:
    """Print the share of outbreaks found, and the time as a ratio to ours."""
    if not weekly_deaths.FOLDER.is_dir() or not shutil.which("Rscript"):
        print("Not run: it needs ../shared/data, and R with Debian's r-cran-surveillance.")
        return
    warnings.simplefilter("ignore", ps.PosstendWarning)
    deaths = weekly_deaths.load(weekly_deaths.OUTBREAK_CAUSES)
    cases = [inject(deaths, seed) for seed in range(_SEEDS)]
    _, first_call = _ours(deaths)
    print("| method | outbreaks found | by seed | seconds | over ours |\n" + "| --- " * 5 + "|")
    ours = None
    for method in ("detect", *_PEERS):
        runs = [_ours(c) if method == "detect" else _peer(method, c) for c, _ in cases]
        found = [share_found(run[0], case[1]) for run, case in zip(runs, cases, strict=True)]
        seconds = float(np.median([run[1] for run in runs]))
        ours = ours or seconds
        by_seed = ", ".join(f"{share:.0%}" for share in found)
        print(
            f"| `{method}` | {np.mean(found):.1%} | {by_seed} "
            f"| {seconds:.2f} | {seconds / ours:.1f} |",
            flush=True,
        )
    print(f"\nThe first call to `detect`, which compiles, took {first_call:.1f} s.")


if __name__ == "__main__":
    main()
