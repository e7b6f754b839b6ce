"""The command's start, and a first run against a repeat with the compilation cache."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

COMMAND = ("-m", "posstend_jax")


def seconds(*arguments: str, **environment: str) -> float:
    """The wall time of one Python process."""
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True
    )
    return time.perf_counter() - start


def write_table(path: Path) -> None:
    """Annual counts for 49 locations x 6 categories x 17 years."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 50, (49, 6, 1)), (49, 6, 17))
    rows = (f"L{i},C{j},{2002 + t},{count}\n" for (i, j, t), count in np.ndenumerate(counts))
    path.write_text("location,category,time,count\n" + "".join(rows))


def main() -> None:
    """Print each time beside that of importing JAX."""
    peer = min(seconds("-c", "import jax") for _ in range(2))

    def report(name: str, elapsed: float) -> None:
        print(f"| {name} | {elapsed:.2f} | {elapsed / peer:.2f} |", flush=True)

    print("| command | seconds | over `import jax` |\n| --- | ---: | ---: |")
    report("`import jax`", peer)
    report("`posstend --help`", min(seconds(*COMMAND, "--help") for _ in range(3)))
    with tempfile.TemporaryDirectory() as folder:
        write_table(table := Path(folder) / "table.csv")
        run = (*COMMAND, "detect", str(table), "--out", folder)
        cache = {"XDG_CACHE_HOME": folder, "LOCALAPPDATA": folder}
        report("`posstend detect`, empty cache", seconds(*run, **cache))
        report("`posstend detect`, again", seconds(*run, **cache))


if __name__ == "__main__":
    main()
