import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from posstend_jax.charts.scores import interval, normal_interval


def law(mean, dispersion):
    if dispersion == 0:
        return stats.poisson(mean)
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def ends(low, high, mean, dispersion):
    arrays = np.broadcast_arrays(low, high, mean, dispersion)
    return normal_interval(*(jnp.asarray(array, jnp.float32) for array in arrays))


@pytest.mark.parametrize("dispersion", [0, 0.01, 0.3, 1])
@pytest.mark.parametrize("mean", [0.001, 0.2, 2, 20, 1e3, 1e6])
def test_scores_match_the_exact_distribution_in_float32(mean, dispersion):
    exact = law(mean, dispersion)
    counts = np.maximum(exact.isf(stats.norm.sf(np.linspace(-4, 7, 60))), 1)
    lower, _ = ends(counts, counts, mean, dispersion)
    np.testing.assert_allclose(lower, stats.norm.isf(exact.sf(counts - 1)), atol=0.025)


@pytest.mark.parametrize(("mean", "dispersion"), [(0.05, 0), (0.2, 0.5), (6, 0), (6, 0.2)])
def test_the_score_has_mean_zero_however_rare_the_counts(mean, dispersion):
    counts = np.arange(60)
    z = interval(ends(counts, counts, mean, dispersion))
    mass = law(mean, dispersion).pmf(counts)
    assert abs(mass @ z.mean) < 0.005
    assert mass @ (z.mean**2 + z.variance) == pytest.approx(1, abs=0.01)


def test_a_range_of_counts_has_the_probability_of_its_members():
    z = interval(ends(np.ones(60), 9, 12, 0))
    assert 1 / z.per_mass[0] == pytest.approx(law(12, 0).pmf(np.arange(1, 10)).sum(), rel=0.01)
