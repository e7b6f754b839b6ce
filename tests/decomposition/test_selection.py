import numpy as np
import pytest
from scipy.special import xlogy
from scipy.stats import nbinom

import posstend_jax as ps
from tests.decomposition.oracle import design, log_rates, overdispersed, splines

pytestmark = pytest.mark.usefixtures("quick_compilation")

SHAPE = (30, 24)
TRUTH = splines(SHAPE, (5, 3))


def smooth_counts(seed, factor=1.0):
    random = np.random.default_rng(seed)
    log_rate = (design(SHAPE, TRUTH) @ random.normal(0, 0.7, 15)).reshape(SHAPE)
    return random.poisson(50 * np.exp(log_rate) * factor).astype(float)


def test_generalised_cross_validation_finds_the_true_sizes():
    counts = smooth_counts(0)
    counts[0, :5] = np.nan
    choice = ps.select_basis_sizes(counts, 50, [(1, 3, 5, 12), (2, 3, 10)])
    assert choice.sizes == (5, 3) == min(choice.scores, key=choice.scores.get)

    fit = ps.decompose(counts, 50, np.inf, choice.background)
    mean = 50 * np.exp(log_rates(fit, SHAPE, TRUTH)[0]).reshape(SHAPE)
    deviance = 2 * np.nansum(xlogy(counts, counts / mean) - counts + mean)
    assert choice.scores[5, 3] == pytest.approx(715 * deviance / (715 - 15) ** 2)


def test_cross_validation_keeps_hotspots_only_when_there_are_some():
    lambdas = [1.0, 1000.0, 14.0]
    factor = np.where(np.random.default_rng(1).random(SHAPE) < 0.05, 3, 1)
    hot = ps.select_lambda(smooth_counts(0, factor), 50, lambdas, TRUTH)
    calm = ps.select_lambda(smooth_counts(0), 50, lambdas, TRUTH)
    assert (hot.best, calm.best) == (14, 1000)
    # A right model's held-out deviance is about 1 a cell, with a standard error of about 0.03.
    assert calm.deviance[1] / 720 == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: ps.select_basis_sizes(-y), r"count at \(0, 0\).* is negative"),
        (lambda y: ps.select_basis_sizes(y, 0.0), "population of 0"),
        (lambda y: ps.select_basis_sizes(y, None, [(3,), (99,)]), "candidates"),
        (lambda y: ps.select_lambda(y + 0.5, None, [1.0], TRUTH), "whole numbers"),
        (lambda y: ps.select_lambda(y, None, [1.0], TRUTH, dispersion=-1), "dispersion must be"),
        (lambda y: ps.select_lambda(y, None, [0.0], TRUTH), "positive"),
        (lambda y: ps.select_lambda(y, None, [1.0], TRUTH, folds=1), "folds"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(smooth_counts(0))


def test_both_choices_allow_for_a_dispersion_and_a_covariate():
    random = np.random.default_rng(2)
    covariate = random.normal(size=SHAPE)
    mean = 50 * np.exp(design(SHAPE, TRUTH) @ random.normal(0, 0.7, 15)).reshape(SHAPE)
    counts = overdispersed(random, mean * np.exp(0.4 * covariate), 0.05)
    model = {"dispersion": 0.05, "covariates": [covariate]}

    # The Poisson fit takes the same noise for hot-spots.
    lambdas = [1.0, 1000.0, 4.0]
    calm = ps.select_lambda(counts, 50, lambdas, TRUTH, **model)
    assert calm.best == 1000 > ps.select_lambda(counts, 50, lambdas, TRUTH).best
    assert calm.deviance[1] / 720 == pytest.approx(1, abs=0.15)

    choice = ps.select_basis_sizes(counts, 50, [(1, 3, 5), (2, 3)], **model)
    fit = ps.decompose(counts, 50, np.inf, TRUTH, dense=False, **model)
    smooth = (design(SHAPE, TRUTH) @ np.ravel(fit.background_core)).reshape(SHAPE)
    fitted = 50 * np.exp(smooth + float(fit.coefficients[0, 0]) * covariate)
    best, found = (nbinom.logpmf(counts, 20, 20 / (20 + m)).sum() for m in (counts, fitted))
    assert choice.sizes == (5, 3)
    assert choice.scores[5, 3] == pytest.approx(720 * 2 * (best - found) / (720 - 16) ** 2)
