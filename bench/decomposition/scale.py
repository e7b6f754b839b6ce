"""`decompose` on 1e7 and 1e8 cells and on large cores: passes over the data, and memory."""

from bench.decomposition.cases import Case, compile_fit, simulated_case
from bench.timing import compiled, peak_gigabytes, print_table, seconds_a_pass, timed, warm_seconds
from posstend_jax.decomposition import tiled_statistic

LAMBDAS = 8


def measure(case: Case, pass_a_cell: float, dense: bool, repeats: int) -> list[str]:
    """One row. Without the dense hot-spots, the times include the statistic."""
    compile_seconds, fit, arguments = compile_fit(case, dense=dense)
    scratch = fit.memory_analysis().temp_size_in_bytes  # type: ignore
    first, found = timed(lambda: fit(arguments))
    converged = int(found.converged.sum())
    seconds = 0.0
    if not dense:
        data = (found, arguments.counts, arguments.population, arguments.background)
        extra, statistic = compiled(tiled_statistic, *data)
        compile_seconds += extra
        seconds += warm_seconds(lambda: statistic(*data), 1)
    del found
    seconds += warm_seconds(lambda: fit(arguments), repeats) if repeats else first
    shape = case.counts.shape
    sizes = [n if b is None else b.shape[1] for n, b in zip(shape, case.background, strict=True)]
    a_cell = seconds / case.counts.size / LAMBDAS
    return [
        " x ".join(map(str, shape)),
        " x ".join(map(str, sizes)),
        "hot-spots" if dense else "statistic",
        f"{compile_seconds:.1f}",
        f"{seconds:.2f}",
        f"{1e9 * a_cell:.1f}",
        f"{a_cell / pass_a_cell:.1f}",
        f"{scratch / case.counts.nbytes:.2f}",
        f"{peak_gigabytes():.1f}",
        f"{converged} of {LAMBDAS}",
    ]


def main() -> None:
    medium = simulated_case((1000, 50, 200), (10, 6, 8), LAMBDAS, "float32")
    a_pass = seconds_a_pass(medium.counts)
    a_cell = a_pass / medium.counts.size
    rows = [measure(medium, a_cell, dense, 3) for dense in (False, True)]
    for sizes in ((None, 6, 8), (30, 10, 20)):
        case = simulated_case((200, 50, 200), sizes, LAMBDAS, "float32")
        rows.append(measure(case, a_cell, True, 0))
    large = simulated_case((10_000, 50, 200), (10, 6, 8), LAMBDAS, "float32")
    rows += [measure(large, a_cell, dense, 0) for dense in (False, True)]
    print(
        f"{LAMBDAS} lambdas from 40 to 2, float32. A pass over 1e7 cells: {1e3 * a_pass:.0f} ms.\n"
    )
    header = ["cells", "core", "gives", "compile (s)", "run (s)", "ns a cell and lambda"]
    print_table(
        [*header, "passes a lambda", "scratch (tensors)", "peak so far (GB)", "converged"], rows
    )


if __name__ == "__main__":
    main()
