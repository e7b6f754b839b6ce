"""Tiles, large cores, batches of lambdas and the statistic without dense hot-spots."""

import jax
import numpy as np
import pytest

import posstend_jax as ps
from posstend_jax.decomposition import tiled_statistic
from tests.decomposition.oracle import array_sizes, assert_optimal, log_rates, simulate, splines

pytestmark = pytest.mark.usefixtures("quick_compilation")

LAMBDAS = [3.0, 1e4, 8.0, 5.0, 12.0]


@pytest.mark.parametrize(
    ("shape", "sizes", "memory"),
    [
        pytest.param((23, 5, 7), (None, 2, 3), 10_000, id="overlapping tiles of an identity mode"),
        pytest.param((2, 3, 41), (1, 2, 4), 2_000, id="tiles of time"),
        pytest.param((151, 12), (70, 3), 30_000, id="conjugate gradients"),
    ],
)
def test_tiled_fits_are_optimal_and_give_the_statistic(shape, sizes, memory):
    (counts, population), background = simulate(shape), splines(shape, sizes)
    counts[..., 2], counts[0, ..., 4] = np.nan, np.nan
    options = {"weights": np.random.default_rng(0).uniform(0.7, 1.5, shape)}
    fit = ps.decompose(counts, population, LAMBDAS, background, memory=memory, **options)
    assert_optimal(fit, counts, population, LAMBDAS, background, **options)

    cores = fit._replace(hotspot_core=None)
    found = tiled_statistic(cores, counts, population, background, memory=memory, **options)
    np.testing.assert_allclose(found, statistic(fit, counts, population, background), atol=1e-9)
    assert found[0].any() and not found[1].any() and not found[:, 2].any()


def statistic(fit, counts, population, background, hotspot=None, sign=1, power=0):
    parts = log_rates(fit, counts.shape, background, hotspot)
    smooth, sparse = (part.reshape(-1, *counts.shape) for part in parts)
    mean, cells = population * np.exp(smooth), tuple(range(1, counts.ndim))
    part = np.where(np.isnan(counts), 0, np.maximum(sign * sparse, 0))
    along = np.nansum(part * sign * (counts - mean) / mean**power, cells)
    return along / np.maximum(np.sqrt((part**2).sum(cells)), 1e-300)


def test_the_downward_pearson_statistic_of_spline_hotspots():
    shape = (11, 8)
    (counts, population), background = simulate(shape), splines(shape, (3, 3))
    counts[1, 1] = np.nan
    data = (counts, population, background, splines(shape, (6, None)))
    fit = ps.decompose(*data[:2], LAMBDAS, *data[2:], dense=False)
    found = tiled_statistic(fit, *data, direction="down", residual="pearson", memory=1500)
    np.testing.assert_allclose(found, statistic(fit, *data, sign=-1, power=0.5), atol=1e-9)
    with pytest.raises(ValueError, match="fit.hotspot_core has shape"):
        tiled_statistic(fit, *data[:3])
    with pytest.raises(ValueError, match="direction"):
        tiled_statistic(fit, *data, direction="both")


def test_an_accelerators_batches_of_lambdas_are_optimal(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    shape = (11, 8)
    problem = (*simulate(shape), LAMBDAS, splines(shape, (3, 3)))
    assert_optimal(ps.decompose(*problem, memory=15_000), *problem)  # Two batches of three.


def test_no_array_grows_with_the_tensor_or_the_square_of_a_large_core():
    shape = (1000, 50, 200)
    counts, population = (jax.ShapeDtypeStruct(s, np.float32) for s in (shape, (1000, 1, 200)))

    def largest_array(sizes):
        def fit(counts, population):
            return ps.decompose(counts, population, LAMBDAS, splines(shape, sizes), dense=False)

        return max(array_sizes(jax.make_jaxpr(fit)(counts, population).jaxpr))

    assert largest_array((10, 6, 8)) <= 2**20
    assert largest_array((None, 6, 8)) == 1000 * 48**2
    assert largest_array((30, 10, 20)) == 10**7 < 6000**2
