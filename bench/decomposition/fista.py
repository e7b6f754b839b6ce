"""The `fista` solver against the paper's Algorithm 2 with explicit Kronecker matrices."""

import jax
import numpy as np

from bench.decomposition.cases import (
    Case,
    coefficients,
    compile_fit,
    objective,
    paper_case,
    splines,
)
from bench.decomposition.peers import algorithm_2
from bench.timing import print_table, warm_seconds

SLACK = 1e-3  # Algorithm 2 may stop this far above our objective.
TIME_LIMIT = 15


def compare(name: str, case: Case) -> list[str]:
    """One row. If Algorithm 2 runs out of time, the ratio is a lower bound."""
    compile_seconds, fista, arguments = compile_fit(case, solver="fista")
    fit = fista(arguments)
    assert fit.converged.all()
    (ours,) = objective(case, coefficients(fit))
    seconds = warm_seconds(lambda: fista(arguments), 9)
    plain = algorithm_2(case, ours + SLACK, TIME_LIMIT)
    (theirs,) = objective(case, plain.coefficients)
    return [
        name,
        f"{compile_seconds:.1f}",
        f"{1e3 * seconds:.1f}",
        f"{1e3 * plain.seconds:,.0f}",
        f"{'over ' if theirs > ours + SLACK else ''}{plain.seconds / seconds:,.0f}",
        f"{ours:.4f}",
        f"{theirs:.4f}",
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    case = paper_case()._replace(lambdas=np.array([9.0]))
    clustered = case._replace(hotspot=splines(case.counts.shape, (20, 6, 12)))
    print("49 x 10 x 26, bases 5 x 4 x 4, lambda 9, float64:\n")
    header = ["hot-spot basis", "compile (s)", "fista (ms)", "Algorithm 2 (ms)", "ratio"]
    print_table(
        [*header, "fista's objective", "Algorithm 2's"],
        [compare("identity", case), compare("splines, 20 x 6 x 12", clustered)],
    )


if __name__ == "__main__":
    main()
