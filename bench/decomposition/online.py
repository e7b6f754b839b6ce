"""The online chart: its statistic in control, its run lengths in long runs, and a step's cost."""

import jax
import jax.numpy as jnp
import numpy as np

import posstend_jax as ps
from bench.decomposition.cases import splines
from bench.timing import print_table, warm_seconds

NOISE = ((0.02, 0.0), (3.0, 0.0), (100.0, 0.0), (30.0, 0.3))  # Means and dispersions.
BASELINE, PERIODS = 30, 70


@jax.jit
def statistics(monitor: ps.Monitor, tables: jax.Array) -> jax.Array:
    return jax.lax.map(lambda counts: monitor.trace(counts, 1.0, BASELINE).statistic, tables)


def in_control(cells: tuple[int, int], own: bool) -> list[str]:
    """The statistic's mean and standard deviation, which would be 0 and nearly 1 if exact."""
    random, shape = np.random.default_rng(0), (10 if cells[0] > 100 else 100, *cells, PERIODS)
    bases = [None if own else np.ones((n, 1)) for n in cells]
    row = [f"{cells[0] * cells[1]:,}", "each its own" if own else "one"]
    for mean, a in NOISE:
        counts = random.poisson(random.gamma(1 / a, a * mean, shape) if a else mean, shape)
        found = statistics(ps.online_monitor(bases, dispersion=a), counts.astype("float32"))
        row.append(f"{found.mean():.1f} ({found.std():.1f})")
    return row


def run_lengths() -> None:
    """Unlike the study's, these runs never start afresh, and the rise may come late."""
    chart = ps.online_chart(splines((49, 10), (5, 4)))
    ratio = np.where(np.random.default_rng(0).permutation(490) < 49, 1.25, 1).reshape(49, 10)
    source = ps.poisson_source(12.0, ratio)
    limit = ps.calibrate(source, chart, 50, baseline=15, replicates=2000).limit
    rows = []
    for change in (None, 1, 20):
        runs = ps.simulate(
            source, chart, limit, baseline=15, change=change, replicates=2000, seed=1
        )
        rows.append([change or "never", f"{runs.mean:.2f}", f"{runs.standard_error:.2f}"])
    print(f"\n490 series of mean 12, a tenth of which rise by 25%, at a limit of {limit:.2f}:\n")
    print_table(["first raised period", "ARL", "standard error"], rows)


def cost(cells: tuple[int, int], sizes: tuple[int, int]) -> list[str]:
    counts = jnp.asarray(np.random.default_rng(0).poisson(12, (*cells, 15)), "float32")
    chart, period = ps.online_chart(splines(cells, sizes)), counts[..., 0]
    step, state = jax.jit(chart.step), chart.init(counts)
    seconds = warm_seconds(lambda: step(state, period), 51)
    return [*(" x ".join(map(str, shape)) for shape in (cells, sizes)), f"{1e3 * seconds:.2f}"]


def main() -> None:
    header = [f"mean {mean:g}" + (f", dispersion {a:g}" if a else "") for mean, a in NOISE]
    tables = [(cells, own) for cells in ((10, 2), (49, 10), (1000, 10)) for own in (False, True)]
    print_table(["series", "levels", *header], [in_control(*table) for table in tables])
    run_lengths()
    print()
    print_table(
        ["cells", "bases", "a step (ms)"], [cost((49, 10), (5, 4)), cost((3000, 20), (10, 6))]
    )


if __name__ == "__main__":
    main()
