"""Negative-binomial fits with covariates. Every case has one shape, and shares its compilations."""

import pickle

import jax
import numpy as np
import pytest
import scipy.sparse

import posstend_jax as ps
from tests.decomposition.oracle import (
    assert_optimal,
    columns,
    design,
    log_rates,
    overdispersed,
    rows,
    splines,
)

SHAPE = (11, 3, 21)
LAMBDAS = np.array([1.5, 1e9, 3.0])
PLANTED = np.array([0.3, -0.02, 0.15])
FITS = {
    "newton": {"background": splines(SHAPE, (None, 2, 3))},
    "fista": {"background": splines(SHAPE, (3, 2, 3)), "hotspot": splines(SHAPE, (7, None, 9))},
}
MEMORY = {"newton": 16_000, "fista": 80_000}
either_solver = pytest.mark.parametrize("solver", FITS)


def table(seed=0, scale=1.0, dispersion=(0.02, 0.1, 0.5), raised=3):
    """A weekday, a temperature for each location and period, and a value for each cell."""
    random = np.random.default_rng(seed)
    covariates = [
        (np.arange(21) % 7 == 0).astype(float),
        random.normal(15, 6, (11, 1, 21)),
        random.normal(size=SHAPE),
    ]
    population, dispersion = scale * random.uniform(20, 200, (11, 1, 1)), np.c_[list(dispersion)]
    mean = 0.2 * population * np.exp(columns(SHAPE, covariates) @ PLANTED).reshape(SHAPE)
    mean[2:5, 0, 8:12] *= raised
    counts = overdispersed(random, mean, dispersion)
    return {
        "counts": counts,
        "population": population,
        "dispersion": dispersion,
        "covariates": covariates,
    }


def fitted(solver, data):
    """In overlapping tiles."""
    return ps.decompose(lambdas=LAMBDAS, memory=MEMORY[solver], **data, **FITS[solver])


def assert_solved(solver, data):
    fit = fitted(solver, data)
    assert_optimal(fit, lambdas=LAMBDAS, **data, **FITS[solver])
    return fit


@pytest.mark.slow
@either_solver
@pytest.mark.parametrize("scale", [0.01, 1, 1e4])
@pytest.mark.parametrize("dispersion", [(0.02, 0.1, 0.5), (1e-9, 1e-4, 5.0)])
def test_the_fit_is_optimal(solver, scale, dispersion):
    fit = assert_solved(solver, table(0, scale, dispersion))
    assert fit.coefficients.shape == (3, 3) and (scale < 1 or fit.hotspot_core[0].any())


@either_solver
def test_zeros_gaps_and_a_huge_outlier(solver):
    data = table()
    data["counts"][0], data["counts"][5, 1, 5], data["counts"][7, :, 3:] = 0, 1e7, np.nan
    data["covariates"][1][7, :, 3:] = np.nan
    assert_solved(solver, data)


@either_solver
def test_the_units_and_origin_of_a_covariate_do_not_matter(solver):
    data = table()
    expected = fitted(solver, data)
    day, temperature, other = data["covariates"]
    fit = assert_solved(
        solver, data | {"covariates": [1e-6 * day, temperature + 2000, 1e3 * other]}
    )
    np.testing.assert_allclose(
        fit.coefficients * np.array([[1e-6, 1, 1e3]]), expected.coefficients, atol=1e-6
    )
    np.testing.assert_allclose(fit.hotspot_core, expected.hotspot_core, atol=1e-4)


@either_solver
def test_a_covariate_that_adds_nothing_gets_a_coefficient_of_zero(solver):
    data = table()
    _, temperature, _ = data["covariates"]
    trend, copy = 1990.0 + np.arange(21), 32 + 1.8 * temperature * np.ones(SHAPE)
    spanned = assert_solved(solver, data | {"covariates": [trend, temperature, copy]})
    alone = assert_solved(solver, data | {"covariates": [0 * trend, temperature, 0 * copy]})
    assert not spanned.coefficients[:, ::2].any() and spanned.coefficients[:, 1].all()
    np.testing.assert_allclose(spanned.coefficients, alone.coefficients, atol=1e-7)
    np.testing.assert_allclose(spanned.background_core, alone.background_core, atol=1e-5)


@either_solver
@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0])
def test_bad_values_are_never_converged(solver, value):
    data = table()
    spoilt = data["dispersion"] if value < 0 else data["covariates"][1]
    spoilt[1] = value
    fit = fitted(solver, data)
    assert not fit.converged.any()
    assert np.isnan(fit.coefficients).all() and np.isnan(fit.hotspot_core).all()


@either_solver
def test_agreement_with_glum(solver):
    from glum import GeneralizedLinearRegressor, NegativeBinomialDistribution

    data, bases = table(dispersion=(0.1,) * 3), FITS[solver]
    free = np.hstack([design(SHAPE, bases["background"]), columns(SHAPE, data["covariates"])])
    sparse = design(SHAPE, bases.get("hotspot", (None,) * 3))
    model = GeneralizedLinearRegressor(
        family=NegativeBinomialDistribution(0.1),
        alpha=LAMBDAS[2] / len(free),
        l1_ratio=1,
        P1=np.r_[np.zeros(free.shape[1]), np.ones(sparse.shape[1])],
        fit_intercept=False,
        gradient_tol=1e-7,
    )
    offset = np.log(np.broadcast_to(data["population"], SHAPE)).ravel()
    model.fit(
        scipy.sparse.csc_matrix(np.hstack([free, sparse])), data["counts"].ravel(), offset=offset
    )
    fit = fitted(solver, data)
    ours = np.hstack([rows(fit.background_core), fit.coefficients, rows(fit.hotspot_core)])[2]
    assert np.count_nonzero(fit.hotspot_core[2]) > 10
    np.testing.assert_allclose(ours, model.coef_, atol=1e-4)


def test_planted_coefficients_are_recovered_within_their_standard_errors():
    scores = []
    for seed in range(100):
        data = table(seed, raised=1)
        matrix = np.hstack(
            [design(SHAPE, FITS["newton"]["background"]), columns(SHAPE, data["covariates"])]
        )
        mean = 0.2 * data["population"] * np.exp(matrix[:, -3:] @ PLANTED).reshape(SHAPE)
        weights = (mean / (1 + data["dispersion"][None] * mean)).reshape(-1, 1)
        errors = np.sqrt(np.diag(np.linalg.inv(matrix.T @ (weights * matrix)))[-3:])
        scores.append((np.asarray(fitted("newton", data).coefficients)[1] - PLANTED) / errors)
    # Three standard errors of the mean, and of the spread, of 100 standard normal scores.
    assert np.abs(np.mean(scores, axis=0)).max() < 0.3
    assert np.abs(np.std(scores, axis=0) - 1).max() < 0.21


def test_the_statistic_allows_for_both():
    data, bases = table(), FITS["newton"]
    fit = fitted("newton", data)
    smooth, sparse = log_rates(fit, SHAPE, **bases)
    smooth += np.asarray(fit.coefficients) @ columns(SHAPE, data["covariates"]).T
    mean = data["population"] * np.exp(smooth[0].reshape(SHAPE))
    pearson = (data["counts"] - mean) / np.sqrt(mean + data["dispersion"] * mean**2)
    part = np.maximum(sparse[0].reshape(SHAPE), 0)
    cores = fit._replace(hotspot_core=None)
    found = ps.tiled_statistic(cores, **data, **bases, residual="pearson")
    np.testing.assert_allclose(
        found[0], (part * pearson).sum((0, 1)) / np.sqrt((part**2).sum((0, 1)))
    )
    with pytest.raises(ValueError, match="3 covariates, but 0"):
        ps.tiled_statistic(fit, **data | {"covariates": None}, **bases)


def test_a_fit_unpacks_to_six_fields_and_keeps_its_coefficients():
    fit = fitted("newton", table())
    assert len(fit) == len(fit._fields) == 6 and "coefficients=" in repr(fit)
    for copy in (
        pickle.loads(pickle.dumps(fit)),
        fit._replace(steps=None),
        jax.jit(lambda f: f)(fit),
    ):
        np.testing.assert_array_equal(copy.coefficients, fit.coefficients)
    plain = ps.Decomposition(*fit)
    assert plain.coefficients.shape == (3, 0) and len(jax.tree.leaves(plain)) == 6
