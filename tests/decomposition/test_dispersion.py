import numpy as np
import pytest
import scipy.stats

import posstend_jax as ps
from tests.decomposition.oracle import overdispersed, splines

pytestmark = pytest.mark.usefixtures("quick_compilation")

SHAPE = (40, 2, 9)
BACKGROUND = splines(SHAPE, (None, None, 2))  # 2 coefficients for every 9 cells.
PLANTED = np.array([[[0.01], [0.3]]])


def means(random):
    return random.uniform(20, 200, (40, 2, 1)) * np.ones(SHAPE)


def estimate(counts, **options):
    return ps.estimate_dispersion(counts, None, BACKGROUND, per=1, **options)


def test_planted_dispersions_are_recovered_within_their_standard_errors():
    random = np.random.default_rng(0)
    found = [estimate(overdispersed(random, means(random), PLANTED)) for _ in range(100)]
    dispersions, errors = (np.array([one[field] for one in found]) for field in (0, 1))
    spread = dispersions.std(axis=0)
    # Three standard errors of the mean, and of the spread, of 100 estimates.
    assert (np.abs(dispersions.mean(axis=0) - PLANTED) < 0.3 * spread).all()
    np.testing.assert_allclose(errors.mean(axis=0), spread, rtol=0.21)
    assert sum(len(one.outliers) > 0 for one in found) <= 5


def test_it_maximises_the_adjusted_likelihood():
    random = np.random.default_rng(1)
    counts = overdispersed(random, means(random), PLANTED)
    found = estimate(counts)
    fit = ps.decompose(counts, None, np.inf, BACKGROUND, dispersion=found.dispersion, dense=False)
    y, mean = counts[:, 1], np.exp(ps.tucker(fit.background_core[0], BACKGROUND))[:, 1]

    def likelihood(a):
        return np.sum(
            scipy.stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * mean)) + np.log1p(a * mean) / 9
        )

    best, error = found.dispersion[0, 1, 0], found.standard_error[0, 1, 0]
    below, top, above = (likelihood(best + step * error) for step in (-0.1, 0, 0.1))
    assert top - below == pytest.approx(0.005, rel=0.1) and top - above == pytest.approx(
        0.005, rel=0.1
    )


def test_plain_hotspots_are_left_out():
    random = np.random.default_rng(2)
    counts = overdispersed(random, means(random), PLANTED)
    calm = estimate(counts)
    counts[3, 0, 4], counts[7, 0, 2] = 10 * counts[3, 0, 4], 1e6
    found = estimate(counts)
    assert found.outliers.tolist() == [[3, 0, 4], [7, 0, 2]]
    assert (np.abs(found.dispersion - calm.dispersion) < calm.standard_error / 2).all()
    assert estimate(counts, robust=False).dispersion[0, 0, 0] > 5 * calm.dispersion[0, 0, 0]


def test_steady_counts_and_no_cases_give_zero():
    counts = np.random.default_rng(3).binomial(40, 0.5, SHAPE).astype(float)
    counts[:, 1] = 0
    found = estimate(counts)
    assert not found.dispersion.any()
    assert found.standard_error[0, 0, 0] < 0.01 and found.standard_error[0, 1, 0] == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per": 3}, "per must be modes"),
        ({"per": (0, 1, -1)}, "every mode"),
        ({"covariates": [np.r_[np.nan, np.ones(8)]]}, r"covariates\[0\] is missing.*\(0, 0, 0\)"),
        ({"counts": np.where(np.arange(9) < 2, np.ones(SHAPE), np.nan), "per": 1}, "too few"),
    ],
)
def test_bad_input(options, message):
    good = {"counts": np.ones(SHAPE), "population": None, "background": BACKGROUND}
    with pytest.raises(ValueError, match=message):
        ps.estimate_dispersion(**good | options)
