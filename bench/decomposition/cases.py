"""The problems that the solver benchmarks fit, and their objective in plain NumPy."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import posstend_jax as ps
from bench.timing import compiled
from posstend_jax.study.scenarios import paper_scenario


class Case(NamedTuple):
    """Arguments of `decompose`, in its order."""

    counts: np.ndarray
    population: np.ndarray
    lambdas: np.ndarray
    background: tuple
    hotspot: tuple | None = None


def splines(shape: tuple[int, ...], sizes: tuple[int | None, ...]) -> tuple:
    """Quadratic B-splines, or an identity where the size is None."""
    pairs = zip(shape, sizes, strict=True)
    return tuple(size and np.asarray(ps.bspline_basis(n, size)) for n, size in pairs)


def kronecker(bases: tuple) -> np.ndarray:
    """The explicit design matrix."""
    return functools.reduce(np.kron, bases)


def paper_case() -> Case:
    """The paper's scenario with large hot-spots: 49 x 10 x 26, and 16 lambdas from 40 to 2."""
    counts, population = map(np.asarray, paper_scenario("increasing", 0.2)(jax.random.key(0)))
    return Case(counts, population, np.geomspace(40, 2, 16), splines(counts.shape, (5, 4, 4)))


def simulated_case(
    shape: tuple[int, int, int], sizes: tuple[int | None, ...], lambdas: int, dtype: str
) -> Case:
    """Uneven, growing populations, a seasonal rate, and 1% of cells at twice that rate."""
    generator = np.random.default_rng(0)
    time = np.linspace(0, 1, shape[2])
    population = generator.lognormal(3.6, 1, (shape[0], 1, 1)) * (0.9 + 0.2 * time)
    rate = 0.2 * np.exp(0.3 * np.sin(2 * np.pi * time))
    counts = np.empty(shape, dtype)
    for row, people in zip(counts, population, strict=True):
        row[:] = generator.poisson(people * rate * (1 + (generator.random(shape[1:]) < 0.01)))
    population = population.astype(np.result_type(dtype, "float32"))
    return Case(counts, population, np.geomspace(40, 2, lambdas), splines(shape, sizes))


def sparse_case(shape: tuple[int, int, int], sizes: tuple[int | None, ...], lambdas: int) -> Case:
    """A case for every 1,000 cells, in uneven populations and by season, and 30 clusters of 6."""
    generator, cases = np.random.default_rng(0), math.prod(shape) // 1000
    population = generator.lognormal(0, 1, shape[0])
    season = np.exp(0.3 * np.sin(2 * np.pi * np.linspace(0, 1, shape[2])))
    margins = population, np.ones(shape[1]), season
    index = np.stack([generator.choice(len(p), cases, p=p / p.sum()) for p in margins])
    index = np.hstack([index, np.repeat(index[:, :30], 5, axis=1)])
    counts = scipy.sparse.coo_array((np.ones(index.shape[1], "int16"), tuple(index)), shape)
    people = population.astype("float32")[:, None, None]
    return Case(counts, people, np.geomspace(3, 1.5, lambdas), splines(shape, sizes))


def clustered_case() -> Case:
    """400 x 25 x 200 with means of 4 to 40, and 30 blocks of 8 x 10 cells at 1.5 times the rate."""
    generator, shape = np.random.default_rng(0), (400, 25, 200)
    population = generator.uniform(4, 40, (400, 25, 1))
    mean = population * np.ones(shape)
    for location, category, period in generator.integers((392, 25, 190), size=(30, 3)):
        mean[location : location + 8, category, period : period + 10] *= 1.5
    data = (array.astype("float32") for array in (generator.poisson(mean), population))
    bases = (splines(shape, sizes) for sizes in ((10, 6, 8), (100, 25, 50)))
    return Case(*data, np.geomspace(150, 40, 4), *bases)


def compile_fit(case: Case, **options: object) -> tuple[float, jax.stages.Compiled, Case]:
    """The seconds to compile `decompose`, the executable, and its argument on the device."""
    on_device = jax.tree.map(jnp.asarray, case)
    seconds, executable = compiled(lambda case: ps.decompose(*case, **options), on_device)  # type: ignore
    return seconds, executable, on_device


def coefficients(fit: ps.Decomposition) -> np.ndarray:
    """A row for each lambda: the background core and then the hot-spot core, flattened."""
    return np.hstack([np.reshape(core, (len(core), -1)) for core in fit[:2]])


def objective(case: Case, coefficients: np.ndarray) -> np.ndarray:
    """The penalised negative log-likelihood at each lambda."""
    design = kronecker(case.background)
    smooth, sparse = np.hsplit(coefficients, [design.shape[1]])
    eta = smooth @ design.T + (sparse @ kronecker(case.hotspot).T if case.hotspot else sparse)
    population = np.broadcast_to(case.population, case.counts.shape).ravel()
    likelihood = (population * np.exp(eta) - case.counts.ravel() * eta).sum(axis=1)
    return likelihood + case.lambdas * np.abs(sparse).sum(axis=1)
