"""`decompose` against glmnet, adelie and glum on the same objective, in float64."""

import statistics
from collections.abc import Callable

import jax

from bench.decomposition import peers
from bench.decomposition.cases import (
    Case,
    coefficients,
    compile_fit,
    objective,
    paper_case,
    simulated_case,
)
from bench.decomposition.peers import NotInstalled, PeerFit
from bench.timing import print_table, warm_seconds


def compare(case: Case, rivals: list[tuple[Callable[[Case], PeerFit], int]]) -> None:
    """Newton's method is timed again beside each run of a peer, so that both meet the same load."""
    compile_seconds, newton, arguments = compile_fit(case)
    fit = newton(arguments)
    assert fit.converged.all()
    ours = objective(case, coefficients(fit))

    def beside(run: Callable[[Case], PeerFit], repeats: int, compiling: str = "") -> list[str]:
        pairs = [(run(case), warm_seconds(lambda: newton(arguments), 41)) for _ in range(repeats)]
        peer = pairs[0][0]
        ratios = [peer.seconds / seconds for peer, seconds in pairs]
        spread = f" ({min(ratios):,.0f} to {max(ratios):,.0f})"
        excess = objective(case, peer.coefficients) - ours
        return [
            peer.name,
            compiling,
            f"{1e3 * statistics.median(peer.seconds for peer, _ in pairs):,.1f}",
            f"{statistics.median(ratios):,.0f}{spread if repeats > 1 else ''}",
            f"{(ours + excess).sum():.4f}",
            f"{excess.min():.0e} to {excess.max():.0e}",
        ]

    fista_compile, fista, _ = compile_fit(case, solver="fista")

    def run_fista(_: Case) -> PeerFit:
        seconds = warm_seconds(lambda: fista(arguments), 3)
        return PeerFit("posstend, fista", seconds, coefficients(fista(arguments)))

    rows = [beside(run_fista, 3, f"{fista_compile:.1f}")]
    for peer, repeats in rivals:
        try:
            rows.append(beside(peer, repeats))
        except NotInstalled as error:
            rows.append([peer.__name__, "", f"not installed: {error}", "", "", ""])
    run = f"{1e3 * warm_seconds(lambda: newton(arguments), 101):.1f}"
    rows.insert(
        0, ["posstend, newton", f"{compile_seconds:.1f}", run, "1", f"{ours.sum():.4f}", "0"]
    )
    header = ["solver", "compile (s)", "run (ms)", "times newton's (range)", "summed objective"]
    print_table([*header, "above newton's, by lambda"], rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("49 x 10 x 26, bases 5 x 4 x 4, 16 lambdas from 40 to 2:\n")
    compare(paper_case(), [(peers.glmnet, 21), (peers.adelie, 1)])
    print("\n20 x 6 x 12, bases 4 x 3 x 3, 4 lambdas from 40 to 2:\n")
    compare(simulated_case((20, 6, 12), (4, 3, 3), 4, "float64"), [(peers.glum, 1)])


if __name__ == "__main__":
    main()
