"""A negative-binomial fit with 3 covariates, against the Poisson fit and against glum."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np

import posstend_jax as ps
from bench.decomposition import peers
from bench.decomposition.cases import Case, compile_fit, simulated_case
from bench.timing import compiled, print_table, timed, warm_seconds

DISPERSION = 0.1
PLANTED = (0.3, -0.02, 0.15)


def overdispersed(case: Case, whole: bool = False) -> tuple[Case, list[np.ndarray]]:
    """New counts, with a weekday, a temperature for each place and period, and a cell's own value.

    `whole` stores each covariate at the tensor's size. Lambdas shrink with the scores' noise.
    """
    generator, shape, dtype = np.random.default_rng(1), case.counts.shape, case.counts.dtype
    covariates = [
        np.arange(shape[2]) % 7 == 0,
        generator.normal(15, 6, (shape[0], 1, shape[2])),
        generator.normal(size=shape),
    ]
    rate = 0.2 * np.exp(sum(map(np.multiply, PLANTED, covariates)))
    mean = case.population * rate * (1 + (generator.random(shape) < 0.01))
    counts = generator.poisson(generator.gamma(1 / DISPERSION, DISPERSION * mean)).astype(dtype)
    lambdas = case.lambdas / np.sqrt(1 + DISPERSION * mean.mean())
    stored = [(c + np.zeros(shape) if whole else c).astype(dtype) for c in covariates]
    return case._replace(counts=counts, lambdas=lambdas), stored


def fit(case: Case, covariates: list) -> ps.Decomposition:
    return ps.decompose(*case, dispersion=DISPERSION, covariates=covariates)


def against_poisson() -> None:
    case = simulated_case((1000, 50, 200), (10, 6, 8), 8, "float32")
    _, poisson, plain = compile_fit(case)

    def row(name: str, whole: bool) -> list[object]:
        arguments = jax.tree.map(jnp.asarray, overdispersed(case, whole))
        compile_seconds, program = compiled(fit, *arguments)
        found = program(*arguments)
        assert found.converged.all()
        pairs = [
            (timed(lambda: program(*arguments))[0], timed(lambda: poisson(plain))[0])
            for _ in range(3)
        ]
        return [
            name,
            f"{compile_seconds:.1f}",
            f"{statistics.median(ours for ours, _ in pairs):.2f}",
            f"{statistics.median(ours / theirs for ours, theirs in pairs):.1f}",
            f"{program.memory_analysis().temp_size_in_bytes / case.counts.nbytes:.2f}",
            ", ".join(f"{value:.4f}" for value in found.coefficients[0]),
        ]

    print(f"1000 x 50 x 200, 8 lambdas, float32. The planted coefficients are {PLANTED}.\n")
    header = ["covariates", "compile (s)", "run (s)", "times Poisson's", "scratch", "coefficients"]
    print_table(header, [row("two broadcast", False), row("all whole tensors", True)])


def against_glum() -> None:
    jax.config.update("jax_enable_x64", True)
    case, covariates = overdispersed(simulated_case((20, 6, 12), (4, 3, 3), 4, "float64"))
    arguments = jax.tree.map(jnp.asarray, (case, covariates))
    _, program = compiled(fit, *arguments)
    found, seconds = program(*arguments), warm_seconds(lambda: program(*arguments), 21)
    assert found.converged.all()
    print("\n20 x 6 x 12, 4 lambdas, float64:\n")
    try:
        peer = peers.glum(case, DISPERSION, covariates)
    except peers.NotInstalled as error:
        print(f"glum is not installed: {error}")
        return
    parts = found.background_core, found.coefficients, found.hotspot_core
    gap = np.abs(
        np.hstack([part.reshape(len(part), -1) for part in parts]) - peer.coefficients
    ).max()
    print_table(
        ["peer", "its run (ms)", "ours (ms)", "ratio", "largest gap in a coefficient"],
        [
            [
                peer.name,
                f"{1e3 * peer.seconds:,.0f}",
                f"{1e3 * seconds:.1f}",
                f"{peer.seconds / seconds:,.0f}",
                f"{gap:.0e}",
            ]
        ],
    )


def main() -> None:
    against_poisson()
    against_glum()


if __name__ == "__main__":
    main()
