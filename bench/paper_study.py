"""The simulation study: each method's time, in passes over its tables.

`python -m bench.paper_study DIR` instead sets the `study.csv` in DIR beside the published figures.
"""

import sys
import time
from pathlib import Path

import jax
import pandas as pd

from bench.timing import print_table, seconds_a_pass
from posstend_jax.study import METHODS, paper_scenario, run_study

REPLICATES = 40
SCENARIOS = (("increasing", 0.05), ("increasing", 0.2), ("decreasing", 0.05), ("decreasing", 0.2))
# From the paper's table of detection and localisation, in the order of SCENARIOS.
PUBLISHED = {
    "arl1": {
        "paper": (2.0150, 1.0, 4.2780, 1.0),
        "yps-ssd": (1.1806, 1.0010, 11.0, 1.5630),
        "zq-lasso": (9.0609, 9.0730, 11.0, 2.4990),
        "dbs-pca": (10.7515, 10.7330, 10.0200, 8.6920),
        "t2": (11.0, 11.0, 11.0, 11.0),
    },
    "arl1_sd": {
        "paper": (1.4610, 0.0, 3.6105, 0.0),
        "yps-ssd": (0.5138, 0.0316, 0.0, 2.1750),
        "zq-lasso": (1.0593, 1.0406, 0.0, 2.9734),
        "dbs-pca": (0.6330, 0.7939, 2.0995, 3.6631),
    },
    "f_measure": {
        "paper": (0.2325, 0.4453, 0.2470, 0.6441),
        "nmc-scan": (0.0203, 0.0381, 0.0198, 0.0451),
        "yps-ssd": (0.1836, 0.2515, 0.0, 0.3866),
        "zq-lasso": (0.1822, 0.1836, 0.0, 0.1635),
    },
}
TITLES = {
    "arl1": "ARL1, with the published figure in brackets",
    "arl1_sd": "The standard deviation of the delay, with the published one in brackets",
    "f_measure": "F-measure, with the published figure in brackets",
}


def print_measure(rows: pd.DataFrame, measure: str) -> None:
    """One table: a row a method, a column a scenario."""
    errors = rows.get(f"{measure}_se")
    most = "" if errors is None else f" Standard errors are at most {errors.max():.3f}."
    print(f"\n{TITLES[measure]}.{most}\n")
    print(f"| method | {' | '.join(f'{name}, {delta}' for name, delta in SCENARIOS)} |")
    print("| --- " * (1 + len(SCENARIOS)) + "|")
    for method, own in rows.dropna(subset=measure).groupby("method", sort=False):
        shown = own.set_index(["population", "delta"]).reindex(SCENARIOS)
        published = PUBLISHED[measure].get(str(method))
        print_row(f"`{method}`", shown[measure], published)
        if method == "paper" and f"largest_{measure}" in shown:
            print_row("`paper`, largest hot-spots", shown[f"largest_{measure}"], published)


def print_row(name: str, values: pd.Series, published: tuple[float, ...] | None) -> None:
    """Our figures, each with the published one if there is any."""
    texts = [f"{value:.2f}" for value in values]
    if published:
        texts = [f"{ours} ({theirs:.2f})" for ours, theirs in zip(texts, published, strict=True)]
    print(f"| {name} | {' | '.join(texts)} |")


def print_weakest_rise(rows: pd.DataFrame) -> None:
    """The measures that have no published figure to compare with."""
    print(
        "\nThe chance of a false alarm in the 11 years; and at delta 0.05, the share of runs with "
        "an alarm, and the SMSE in cases. Each is for increasing, then decreasing populations.\n"
    )
    print("| method | false alarm | detected | SMSE |\n" + "| --- " * 4 + "|")
    for method, own in rows[rows.delta == 0.05].groupby("method", sort=False):
        columns = (own[name].dropna() for name in ("false_alarm", "detected", "smse"))
        texts = [", ".join(f"{value:.2f}" for value in column) for column in columns]
        print(f"| `{method}` | {' | '.join(texts)} |")


def print_tables(folder: Path) -> None:
    """The tables of docs/study.md."""
    rows = pd.read_csv(folder / "study.csv")
    print(
        f"With {rows.replicates[0]:,} replicates, the measured ARL0s run from "
        f"{rows.arl0.min():.1f} to {rows.arl0.max():.1f}, with standard errors of at most "
        f"{rows.arl0_se.max():.1f}."
    )
    for measure in TITLES:
        print_measure(rows, measure)
    print_weakest_rise(rows)


def seconds_of(method: str) -> tuple[float, float]:
    """The seconds before a method's first table, and those for each table after.

    The second population is timed, since it compiles nothing.
    """
    start, marks = time.perf_counter(), []
    run_study(
        [method],
        replicates=REPLICATES,
        progress=lambda done, total: marks.append((time.perf_counter(), done, total)),
    )
    later = [(when, done) for when, done, total in marks if 2 * done > total]
    (begun, before), (ended, after) = later[0], later[-1]
    return marks[0][0] - start, (ended - begun) / (after - before)


def print_times() -> None:
    """Each method alone, against a pass over as many cells as its tables have."""
    counts, _ = jax.vmap(paper_scenario())(jax.random.split(jax.random.key(0), 200))
    rows = []
    for method in METHODS:
        waiting, each = seconds_of(method)
        passes = each / seconds_a_pass(counts) * len(counts)
        rows.append((f"`{method}`", f"{waiting:.1f}", f"{1e3 * each:.2f}", f"{passes:.0f}"))
    print("Each method alone, with the drawing of its tables. A whole study has 38,000:\n")
    print_table(("method", "compile and set up (s)", "a table (ms)", "passes a table"), rows)


def main() -> None:
    if len(sys.argv) > 1:
        print_tables(Path(sys.argv[1]))
    else:
        print_times()


if __name__ == "__main__":
    main()
