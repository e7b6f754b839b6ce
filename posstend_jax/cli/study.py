"""`posstend study`: the paper's simulation study, as a table and two figures."""

import io
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import click

from posstend_jax.cli.terminal import make_console, printable, refusing
from posstend_jax.progress import progress_bar

if TYPE_CHECKING:
    from rich.console import Console

    from posstend_jax.study import Study

# Repeated from `study.METHODS`, so that --help need not import JAX.
_METHODS = ("paper", "adaptive", "nmc-scan", "yps-ssd", "zq-lasso", "dbs-pca", "t2", "online")
_FILES = ("study.csv", "arl1.png", "maps.png")
_PRINTED_DELTAS = (0.05, 0.2)


@click.command()
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder for study.csv, arl1.png and maps.png.",
)
@click.option(
    "--replicates",
    default=1000,
    show_default=True,
    type=click.IntRange(1, 100_000),
    help="For each scenario. Each limit is set on 6 times as many, and checked on as many again.",
)
@click.option(
    "--method",
    "methods",
    multiple=True,
    type=click.Choice(_METHODS),
    help="A method to run; repeat it for several.  [default: all]",
)
@click.option(
    "--seed",
    default=0,
    show_default=True,
    type=click.IntRange(min=0),
    help="The same seed gives the same study.",
)
def study(out: Path, replicates: int, methods: tuple[str, ...], seed: int) -> None:
    """Repeat the paper's simulation study.

    Each method is calibrated to an ARL0 of 50, then run on 2 population trends and 7 sizes of
    hot-spot. The whole study takes some minutes; fewer replicates or methods are quicker.
    """
    import pandas as pd

    from posstend_jax.cli.cache import use_compilation_cache
    from posstend_jax.results.writing import check_folder, write_csv, write_together
    from posstend_jax.study import run_study

    with refusing(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        check_folder(out, _FILES)
        use_compilation_cache()
        with progress_bar("Simulating") as progress:
            result = run_study(
                methods or _METHODS, replicates=replicates, seed=seed, progress=progress
            )
        delays, maps = _pictures(result)
        parts = result.rows, result.largest, result.run_lengths
        table = pd.concat([pd.DataFrame(list(part)) for part in parts], axis=1)
        writers = (
            lambda file: write_csv(table, file),
            lambda file: file.write(delays),
            lambda file: file.write(maps),
        )
        write_together(out, dict(zip(_FILES, writers, strict=True)))
    console = make_console()
    _print_summary(console, result)
    console.print(printable(f"Every delta, with standard errors, is in {out / _FILES[0]}"))


def _pictures(result: "Study") -> list[bytes]:
    import matplotlib.pyplot as plt

    from posstend_jax.report.study_plots import plot_delays, plot_found

    plt.switch_backend("agg")
    pictures = []
    for figure in (plot_delays(result), plot_found(result)):
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=130)
        plt.close(figure)
        pictures.append(buffer.getvalue())
    return pictures


def _print_summary(console: "Console", result: "Study") -> None:
    from rich.table import Table as Grid

    rows = {(row.method, row.population, row.delta): row for row in result.rows}
    chances = {
        row[:2]: more.false_alarm
        for row, more in zip(result.rows, result.run_lengths, strict=False)
    }
    grid = Grid("Population", "Method", box=None, pad_edge=False)
    grid.add_column("ARL0", justify="right")
    grid.add_column("False", justify="right")
    for delta in _PRINTED_DELTAS:
        grid.add_column(f"ARL1 {delta}", justify="right")
        grid.add_column(f"F {delta}", justify="right")
    for method, population in sorted(
        dict.fromkeys(k[:2] for k in rows), key=lambda k: k[1], reverse=True
    ):
        shown = [rows[method, population, delta] for delta in _PRINTED_DELTAS]
        figures = [value for row in shown for value in (row.arl1, row.f_measure)]
        figures.insert(0, chances.get((method, population), math.nan))
        texts = ["-" if math.isnan(value) else f"{value:.2f}" for value in figures]
        grid.add_row(population, method, f"{shown[0].arl0:.1f} +/- {shown[0].arl0_se:.1f}", *texts)
    console.print(
        f"Delay (ARL1) and F-measure at rises of {' and '.join(map(str, _PRINTED_DELTAS))}, "
        f"from {result.rows[0].replicates:,} simulated replicates each:\n"
    )
    console.print(grid, soft_wrap=False)
    console.print(
        "\nARL0 is the years for each false alarm, over tables of 11 monitored years laid end to "
        'end. "False" is the chance of a false alarm in one such table.'
    )
