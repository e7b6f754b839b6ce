"""The cost of a value and gradient through `decompose`, against the fit alone."""

import statistics

import jax
import jax.numpy as jnp
from jaxtyping import Array

import posstend_jax as ps
from bench.decomposition.cases import Case, paper_case, simulated_case, splines
from bench.timing import compiled, print_table, timed


def compare(name: str, case: Case, solver: str, repeats: int, dense: bool = True) -> list[str]:
    """The gradient is of the cores' squares, in the counts, population, lambdas and bases."""

    def fit(case: Case) -> ps.Decomposition:
        return ps.decompose(*case, solver=solver, dense=dense)  # type: ignore

    def loss(case: Case) -> Array:
        return jnp.sum(jnp.array([jnp.sum(core**2) for core in jax.tree.leaves(fit(case)[:2])]))

    arguments = jax.tree.map(jnp.asarray, case)
    _, alone = compiled(fit, arguments)
    compile_seconds, both = compiled(jax.value_and_grad(loss), arguments)
    assert alone(arguments).converged.all()
    assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(both(arguments)))
    pairs = [
        (timed(lambda: alone(arguments))[0], timed(lambda: both(arguments))[0])
        for _ in range(repeats)
    ]
    times = [f"{1e3 * statistics.median(column):,.1f}" for column in zip(*pairs, strict=True)]
    ratio = statistics.median(second / first for first, second in pairs)
    scratch = both.memory_analysis().temp_size_in_bytes / case.counts.nbytes
    return [name, solver, f"{compile_seconds:.1f}", *times, f"{ratio:.1f}", f"{scratch:.1f}"]


def main() -> None:
    large = simulated_case((1000, 50, 200), (10, 6, 8), 8, "float32")
    last = [
        compare("1000 x 50 x 200, 8 lambdas, float32", large, "newton", 3),
        compare("the same, background alone", large, "newton", 3, dense=False),
        compare("1 lambda, both cores", large._replace(lambdas=large.lambdas[3:4]), "newton", 3),
    ]
    jax.config.update("jax_enable_x64", True)
    case, name = paper_case(), "49 x 10 x 26, 16 lambdas, float64"
    clustered = case._replace(hotspot=splines(case.counts.shape, (20, 6, 12)))
    rows = [
        compare(name, case, "newton", 41),
        compare(name, case, "fista", 9),
        compare("the same, spline hot-spots", clustered, "fista", 3),
    ]
    header = ["problem", "solver", "compile (s)", "fit (ms)", "value and gradient (ms)", "ratio"]
    print_table([*header, "scratch (tensors)"], [*rows, *last])


if __name__ == "__main__":
    main()
