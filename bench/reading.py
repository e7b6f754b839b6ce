"""Reading tables and writing cells.csv, against pandas doing the bare minimum on the same file."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from posstend_jax.results.writing import write_csv
from posstend_jax.tables import read_table

arrow_csv: Any = pyarrow.csv

CATEGORIES, WEEKS, DAYS = 20, 250, 1000
SIZES = (500_000, 5_000_000)
WRITTEN_ROWS = 500_000


def long_table(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """A shuffled table of weekly counts with populations."""
    shape = rows // (CATEGORIES * WEEKS), CATEGORIES, WEEKS
    location, category, week = np.unravel_index(rng.permutation(rows), shape)
    weeks = pd.date_range("2015-01-01", periods=WEEKS, freq="7D").strftime("%G-W%V")
    return pd.DataFrame(
        {
            "county": pd.Index([f"{code:05}" for code in range(shape[0])]).take(location),
            "disease": pd.Index([f"Disease {code}" for code in range(CATEGORIES)]).take(category),
            "week": weeks.take(week),
            "cases": rng.poisson(20, rows),
            "population": rng.integers(10_000, 1_000_000, shape[0])[location] + week // 52,
        }
    )


def line_list(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Cases with an identifier and a timestamp each, nearly all different."""
    seconds = rng.integers(0, WEEKS * 7 * 86_400, rows).astype("timedelta64[s]")
    stamps = np.datetime64("2015-01-05") + seconds
    places = long_table(rows, rng).drop(columns=["week", "cases", "population"])
    return places.assign(case_id=np.arange(rows), onset_date=stamps)


def running_totals(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """As many cumulative counts, with a column for each day."""
    days = pd.date_range("2020-01-22", periods=DAYS).strftime("%m/%d/%Y")
    frame = pd.DataFrame(rng.poisson(20, (rows // DAYS, DAYS)).cumsum(axis=1), columns=days)
    return frame.rename(index="{:05}".format).rename_axis("county").reset_index()


def seconds(call: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def save(frame: pd.DataFrame, path: Path) -> None:
    """Write a frame as the command writes its results."""
    with open(path, "wb") as file:
        write_csv(frame, file)


def report(task: str, rows: int, ours: float, peer: float) -> None:
    """Print one row of the table."""
    print(f"| {task} | {rows:,} | {ours:.2f} | {peer:.2f} | {ours / peer:.2f} |", flush=True)


def main() -> None:
    """`read_table` makes the whole tensor; the peer is `read_csv` alone, or `to_csv`.

    The size is in rows, or for a wide table in cells.
    """
    rng = np.random.default_rng(0)
    print("| task | size | posstend, s | pandas, s | ratio |\n| --- | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for task, make, options in (
            ("read a long table", long_table, {}),
            ("read a line list", line_list, {}),
            ("read running totals", running_totals, {"cumulative": True}),
        ):
            for rows in SIZES:
                arrow_csv.write_csv(pa.table(make(rows, rng)), path)
                ours = seconds(partial(read_table, path, **options))
                report(task, rows, ours, seconds(lambda: pd.read_csv(path)))
        figures = ("expected", "score", "p_value", "evidence")
        cells = long_table(WRITTEN_ROWS, rng).drop(columns="population")
        cells = cells.assign(**{name: rng.random(len(cells)) for name in figures}, hotspot=False)
        ours = seconds(lambda: save(cells, path))
        report(
            "write cells.csv", len(cells), ours, seconds(lambda: cells.to_csv(path, index=False))
        )


if __name__ == "__main__":
    main()
