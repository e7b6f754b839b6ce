"""Both solvers reach the optimum with default settings. Cases share shapes, and so compilations."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import posstend_jax as ps
from posstend_jax.study.scenarios import paper_scenario
from tests.decomposition.oracle import assert_optimal, design, optimality, rows, simulate, splines

SOLVERS = ["newton", "fista"]
SHAPE = (49, 10, 26)
BACKGROUND = splines(SHAPE, (5, 4, 4))
LAMBDAS = np.array([9.0, 40.0, 2.0, 18.0, 4.0])


@pytest.fixture(scope="module")
def paper():
    return tuple(map(np.asarray, paper_scenario("increasing", 0.2)(jax.random.key(0))))


def altered(name, counts, population):
    counts, population, random = counts.copy(), population.copy(), np.random.default_rng(0)
    if name == "10% missing":
        counts[random.random(SHAPE) < 0.1] = np.nan
    elif name == "six decades":
        population = 10 ** random.permutation(np.linspace(0, 6, 49))[:, None, None] * np.ones(SHAPE)
        counts, _ = simulate(SHAPE, population=population)
    elif name == "zero slices":
        counts[:20] = counts[:, 0] = 0
    elif name == "missing slices":
        counts[:20] = population[:20] = counts[..., -1] = np.nan
    elif name == "zero population":
        counts[3] = population[3] = counts[:, :, 0] = population[:, :, 0] = 0
    elif name == "huge outlier":
        counts[0, 0, 0] = 1e7
    return counts, population


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "name",
    [
        "paper",
        "10% missing",
        "six decades",
        "zero slices",
        "missing slices",
        "zero population",
        "huge outlier",
    ],
)
def test_the_papers_scenario_and_harder_ones(paper, name, solver):
    problem = (*altered(name, *paper), LAMBDAS, BACKGROUND)
    fit = ps.decompose(*problem, solver=solver)
    assert_optimal(fit, *problem)
    np.testing.assert_allclose(fit.residual, optimality(fit, *problem), atol=1e-7)
    assert not np.asarray(fit.hotspot_core)[:, np.isnan(problem[0])].any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_lambdas_come_back_in_the_order_given(paper, solver):
    order = np.argsort(LAMBDAS)
    shuffled = ps.decompose(*paper, LAMBDAS, BACKGROUND, solver=solver)
    rising = ps.decompose(*paper, LAMBDAS[order], BACKGROUND, solver=solver)
    np.testing.assert_array_equal(rising.lambdas, LAMBDAS[order])
    np.testing.assert_array_equal(rising.hotspot_core, np.asarray(shuffled.hotspot_core)[order])
    repeated = np.array([3.0, 1e9, 3.0, 0.1, 3.0])
    fit = ps.decompose(*paper, repeated, BACKGROUND, solver=solver)
    assert_optimal(fit, *paper, repeated, BACKGROUND)


@pytest.mark.parametrize("name", ["paper", "10% missing"])
def test_a_spline_hotspot_basis(paper, name):
    problem = (*altered(name, *paper), LAMBDAS, BACKGROUND, splines(SHAPE, (12, 5, 8)))
    fit = ps.decompose(*problem)
    assert fit.hotspot_core.shape == (5, 12, 5, 8) and fit.hotspot_core.any()
    assert_optimal(fit, *problem)


def test_cells_that_no_data_reach_get_the_overall_rate(paper):
    fit = ps.decompose(*altered("missing slices", *paper), LAMBDAS, BACKGROUND)
    np.testing.assert_allclose(np.exp(fit.background_core[:, 0]), 0.21, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_order_four_with_penalty_weights(solver):
    shape = (6, 4, 3, 7)
    weights = np.random.default_rng(1).uniform(0.5, 2, shape)
    weights[0], weights[1, 1, 1, 1] = np.inf, 0
    problem = (*simulate(shape), [3.0, 8.0], splines(shape, (3, 2, 2, 3)))
    fit = ps.decompose(*problem, solver=solver, weights=weights)
    assert_optimal(fit, *problem, weights=weights)
    assert not fit.hotspot_core[:, 0].any() and fit.hotspot_core[:, 1, 1, 1, 1].all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_agreement_with_glum(solver):
    from glum import GeneralizedLinearRegressor

    shape, lam = (9, 8), 4.0
    (counts, population), background = simulate(shape), splines(shape, (3, 3))
    model = GeneralizedLinearRegressor(
        family="poisson",
        alpha=lam / counts.size,
        l1_ratio=1,
        P1=np.r_[np.zeros(9), np.ones(counts.size)],
        fit_intercept=False,
        gradient_tol=1e-8,
    )
    matrix = scipy.sparse.hstack([design(shape, background), scipy.sparse.eye(counts.size)], "csc")
    model.fit(matrix, counts.ravel(), offset=np.log(population).ravel())
    fit = ps.decompose(counts, population, lam, background, solver=solver)
    ours = np.hstack([rows(fit.background_core), rows(fit.hotspot_core)])[0]
    assert np.count_nonzero(ours) > 20
    np.testing.assert_allclose(ours, model.coef_, atol=1e-5)


# Each layout is one compilation, so the data vary far more than the layouts do.
LAYOUTS = [
    ((30, 9), (4, 3), "newton", np.float32),
    ((7, 1, 12), (None, 1, 3), "newton", np.float64),
    ((5, 6, 2), (3, 3, 1), "fista", np.float32),
]


@pytest.mark.parametrize(("shape", "sizes", "solver", "dtype"), LAYOUTS)
@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    seed=st.integers(0, 2**31),
    decade=st.integers(-1, 3),
    zeros=st.sampled_from([0, 0.3, 1]),
    missing=st.sampled_from([0, 0.2, 1]),
)
def test_any_scale_and_share_of_zeros(shape, sizes, solver, dtype, seed, decade, zeros, missing):
    random = np.random.default_rng(seed)
    population = random.uniform(0.5, 2, shape) * 10.0**decade * (random.random(shape) > 0.05)
    counts, _ = simulate(shape, seed, population)
    counts[random.random(shape) < zeros] = 0
    counts[random.random(shape) < missing] = np.nan
    lambdas = random.uniform(0.3, 5, 3) * 10.0 ** (decade / 2)
    problem = (counts.astype(dtype), population, lambdas, splines(shape, sizes))
    fit = ps.decompose(*problem, solver=solver)
    assert fit.background_core.dtype == fit.hotspot_core.dtype == dtype
    assert_optimal(fit, *problem, within=1e-3 if dtype == np.float64 else 1e-2)
