"""The command on the annual table, first and repeated, beside JAX's own start."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from statistics import median

from bench.released import CHECKOUT
from bench.scoreboard.tables import DATA

COMMAND = ("-m", "posstend_jax")
PEER = "import jax.numpy as j; j.ones(3).block_until_ready()"
ROUNDS = 5


def seconds(*arguments: str, **environment: str) -> float:
    """The wall time of one Python process."""
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True
    )
    return time.perf_counter() - start


def one_round() -> dict[str, float]:
    """Each command's seconds, from an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {"XDG_CACHE_HOME": folder, "LOCALAPPDATA": folder}
        run = (*COMMAND, "detect", str(DATA / "nndss_annual.csv"), "--out", folder)
        commands = {
            "JAX's start": ("-c", PEER),
            "`posstend --help`": (*COMMAND, "--help"),
            "`posstend detect`, empty cache": (*run, "--baseline-end", "2006"),
            "the same again": (*run, "--baseline-end", "2006"),
            "with one more baseline year": (*run, "--baseline-end", "2007"),
        }
        return {name: seconds(*command, **cache) for name, command in commands.items()}


def main() -> None:
    """Print the median of each time, and its ratio to that of JAX's start."""
    if not DATA.is_dir():
        print("Left out: it needs the real tables in ../shared/data.")
        return
    # An installed package has its bytecode, as the peer does. A checkout may not.
    compileall.compile_dir(CHECKOUT / "posstend_jax", quiet=1)
    rounds = [one_round() for _ in range(ROUNDS)]
    times = {name: median(each[name] for each in rounds) for name in rounds[0]}
    print("| command | seconds | ratio |\n| --- | ---: | ---: |")
    for name, elapsed in times.items():
        print(f"| {name} | {elapsed:.2f} | {elapsed / next(iter(times.values())):.2f} |")


if __name__ == "__main__":
    main()
