"""`posstend demo`: a detection on simulated data, where the right answer is known."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from posstend_jax.cli.terminal import make_console

if TYPE_CHECKING:
    import numpy as np
    from rich.console import Console

    from posstend_jax.results import TableDetection
    from posstend_jax.tables import Table

_DELTA = 0.2
_FIRST_YEAR = 1993
_PEOPLE_A_UNIT = 100_000


@click.command()
@click.option(
    "--out",
    default="posstend-demo",
    show_default=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder for the results.",
)
@click.option(
    "--method",
    default="adaptive",
    show_default=True,
    type=click.Choice(["adaptive", "paper"]),
    help="The method of detection.",
)
@click.option(
    "--seed",
    default=0,
    show_default=True,
    type=click.IntRange(0, 2**31 - 1),
    help="Another seed plants other cells.",
)
def demo(out: Path, method: str, seed: int) -> None:
    """Find planted hot-spots in the paper's simulated scenario. Needs no data."""
    from posstend_jax.cli.cache import use_compilation_cache
    from posstend_jax.cli.run import run_detection
    from posstend_jax.study.scenarios import BASELINE

    use_compilation_cache()
    table, planted = _simulate(seed)
    end = table.times[BASELINE - 1]
    # The series are planted at random, so any cluster would be chance.
    result = run_detection(table, out, baseline_end=end, method=method, seed=seed, geography=False)
    _print_comparison(make_console(), result, planted)


def _simulate(seed: int) -> tuple["Table", "np.ndarray"]:
    import jax
    import numpy as np

    from posstend_jax.study import STATES, paper_scenario, planted_cells
    from posstend_jax.study.scenarios import BASELINE, CATEGORIES, PERIODS, RATE
    from posstend_jax.tables import Table

    scenario = paper_scenario("increasing", _DELTA)
    draw = jax.jit(lambda key: (*scenario(key), planted_cells(key)))
    counts, population, planted = jax.device_get(draw(jax.random.key(seed)))
    note = (
        f"These data are simulated, as in the paper: every rate is {RATE:g} cases in "
        f"{_PEOPLE_A_UNIT:,} people, and from {_FIRST_YEAR + BASELINE} it is {RATE + _DELTA:g} in "
        f"{planted.sum()} of the {planted.size} series, chosen at random."
    )
    table = Table(
        counts=counts.astype(float),
        population=np.round(population.astype(float) * _PEOPLE_A_UNIT),
        locations=STATES,
        categories=tuple(f"Disease {number + 1}" for number in range(CATEGORIES)),
        times=tuple(str(_FIRST_YEAR + period) for period in range(PERIODS)),
        calendar="year",
        notes=(note,),
        source={"name": "a simulation", "simulated": True},
    )
    return table, planted


def _print_comparison(console: "Console", result: "TableDetection", planted: "np.ndarray") -> None:
    import numpy as np
    from rich.table import Table as Grid

    from posstend_jax.globe import US_STATES

    table, detection = result.table, result.detection
    code_of = {state.name: code for code, state in US_STATES.items()}
    codes = np.array([code_of[name] for name in table.locations])
    found = np.asarray(detection.hotspot.any(axis=-1))
    alarms = np.flatnonzero(detection.alarm)
    first = f"the first alarm came in {table.times[alarms[0]]}" if len(alarms) else "no alarm came"
    console.print("\nWhat was planted, and what was found", style="bold")
    console.print(
        f"The simulated rise began in {table.times[result.baseline]}, and {first}. Of "
        f"{planted.sum()} planted series, {(planted & found).sum()} were found at some alarm, "
        f"along with {(found & ~planted).sum()} of the other {(~planted).sum()}.\n"
    )
    grid = Grid("", "Planted", "Found", "Missed", "Not planted", box=None, pad_edge=False)
    grid.columns[0].no_wrap = True
    masks = (planted, found, planted & ~found, found & ~planted)
    for index, category in enumerate(table.categories):
        grid.add_row(category, *(" ".join(codes[mask[:, index]]) or "-" for mask in masks))
    console.print(grid, soft_wrap=False)
