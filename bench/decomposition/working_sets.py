"""FISTA with spline hot-spots on 2e6 cells: passes over the data, and memory."""

import statistics

import numpy as np

from bench.decomposition.cases import clustered_case, compile_fit
from bench.timing import print_table, seconds_a_pass, timed


def main() -> None:
    case = clustered_case()
    compile_seconds, fista, arguments = compile_fit(case)
    fit = fista(arguments)
    assert fit.converged.all()
    runs = [(timed(lambda: fista(arguments))[0], seconds_a_pass(case.counts)) for _ in range(5)]
    passes = statistics.median(seconds / a_pass for seconds, a_pass in runs) / len(case.lambdas)
    scratch = fista.memory_analysis().temp_size_in_bytes / case.counts.nbytes  # type: ignore
    print("400 x 25 x 200, hot-spot splines 100 x 25 x 50, 4 lambdas from 150 to 40, float32:\n")
    row = {
        "compile (s)": f"{compile_seconds:.1f}",
        "run (s)": f"{statistics.median(seconds for seconds, _ in runs):.2f}",
        "passes a lambda": f"{passes:.0f}",
        "scratch (tensors)": f"{scratch:.2f}",
        "steps": fit.steps.tolist(),
        "non-zero coefficients": np.count_nonzero(fit.hotspot_core, axis=(1, 2, 3)).tolist(),
    }
    print_table(list(row), [list(row.values())])


if __name__ == "__main__":
    main()
