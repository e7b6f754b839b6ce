import numpy as np
import pytest

from posstend_jax.methods.paper.choice import choose_bases, level_forecast
from posstend_jax.study import paper_population

ONES = np.ones((60, 6, 30))
PLACES = np.random.default_rng(0).random((60, 2))


def draw(mean, dispersion=0.0, seed=0):
    random = np.random.default_rng(seed)
    noise = random.gamma(1 / dispersion, dispersion, mean.shape) if dispersion else 1
    return random.poisson(mean * noise).astype(float)


@pytest.mark.parametrize("trend", ["increasing", "decreasing"])
def test_the_papers_scenarios_keep_the_published_bases_whatever_follows_the_baseline(trend):
    population = np.broadcast_to(paper_population(trend)[:, None], (49, 10, 26))
    for seed in range(20):
        counts = draw(0.2 * population, seed=seed)
        counts[:9, 0, 15:] *= 50
        assert choose_bases(counts, population, 15, PLACES[:49]).kind == "published"


@pytest.mark.parametrize(
    ("level", "coordinates", "kind", "sizes"),
    [
        (1, PLACES, "published", [5, 4, 4]),
        (np.array([1, 3, 1, 4, 1, 5])[:, None], None, "spline", [5, None, 4]),
        (np.exp(np.sin(3 * PLACES).prod(axis=1))[:, None, None], PLACES, "map", [20, None, 4]),
        (np.exp(np.sin(3 * PLACES).prod(axis=1))[:, None, None], None, "identity", [None, None, 4]),
        (
            np.random.default_rng(1).lognormal(0, 0.3, (60, 6, 1)),
            PLACES,
            "identity",
            [None, None, 4],
        ),
    ],
)
def test_the_smoothest_bases_that_fit_overdispersed_counts_are_chosen(
    level, coordinates, kind, sizes
):
    counts = draw(20 * level * ONES, 0.05)
    counts[3, 1], counts[:, :, 4] = np.nan, np.nan
    chosen = choose_bases(counts, ONES, 15, coordinates)
    assert chosen.kind == kind
    assert [None if basis is None else basis.shape[1] for basis in chosen.background] == sizes


def test_coordinates_for_other_locations_are_refused():
    with pytest.raises(ValueError, match=r"needs \(60, 2\)"):
        choose_bases(ONES, ONES, 15, PLACES[:50])


def test_the_forecast_fills_missing_cells_and_periods():
    mean = np.outer([1.0, 10, 3], np.arange(1, 9))
    counts = mean.copy()
    counts[1, 6:] = counts[:, 2] = np.nan
    np.testing.assert_allclose(level_forecast(counts, np.ones_like(mean)), mean, rtol=0.05)
