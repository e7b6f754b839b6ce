"""How well `detect` detects, beside Farrington, the circular scan and a monitor told the truth.

`python -m bench.scoreboard.scoreboard [SECTION...] [--seeds N...]` gives means over the seeds.
"""

import argparse
from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from bench.scoreboard import tables
from bench.scoreboard.sections import SECTIONS, Rows

_NEED_DATA = ("shapes", "clusters", "irregular", "real")


def pooled(section: Callable[[np.random.Generator], Rows], seeds: Sequence[int]) -> pd.DataFrame:
    """A section's mean over the seeds."""
    frames = [pd.DataFrame(section(np.random.default_rng(seed))).T for seed in seeds]
    return sum(frames[1:], frames[0]) / len(frames)


def chosen(sections: Collection[str], description: str | None) -> tuple[list[str], list[int]]:
    """The sections and the seeds that the command line asks for."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section named {unknown.pop()}; choose from {', '.join(sections)}")
    return arguments.sections or list(sections), arguments.seeds


def main() -> None:
    """Print each section."""
    names, seeds = chosen(SECTIONS, __doc__)
    for name in names:
        print(f"\n{name}: {(SECTIONS[name].__doc__ or '').splitlines()[0]}")
        if name in _NEED_DATA and not tables.DATA.is_dir():
            print("Left out: it needs the real tables in ../shared/data.")
            continue
        table = pooled(SECTIONS[name], seeds)
        if name.startswith("quiet"):
            table["periods an alarm"] = int(name[5:] or 50) / table["ours"]
        print(table.to_string(float_format="{:.3f}".format, na_rep=""), flush=True)


if __name__ == "__main__":
    main()
