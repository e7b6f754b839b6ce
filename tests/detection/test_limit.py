"""The limit is simulated, and must not jump when the baseline is revised."""

import numpy as np
import pytest

import posstend_jax as ps
from posstend_jax.methods.geography import check_geography, map_order

pytestmark = pytest.mark.usefixtures("quick_calibration")

POINTS = np.argwhere(np.ones((6, 10))) * 1.0
TOUCHING = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "mean", "geography"),
    [
        ((20, 4), 20, {}),
        ((20, 4), 0.3, {}),
        ((60, 1), 3, {"coordinates": POINTS}),
        ((60, 1), 3, {"neighbours": TOUCHING}),
    ],
)
def test_one_more_case_moves_the_limit_by_under_1_percent(shape, mean, geography):
    rng = np.random.default_rng(0)
    counts = rng.poisson(mean, (*shape, 41))
    limits = []
    for _ in range(5):
        limits.append(ps.detect(counts, baseline=40, season=None, **geography).limit)
        counts[tuple(rng.integers([*shape, 40]))] += 1
    assert np.abs(np.diff(np.log(limits))).max() < 0.01


def test_borders_alone_order_a_symmetric_map_in_one_way():
    geography, rng = check_geography(None, TOUCHING, 60), np.random.default_rng(0)
    orders = np.array([map_order(geography, rng.permutation(60)) for _ in range(8)])
    assert (np.sort(orders) == np.arange(60)).all() and len(np.unique(orders, axis=0)) > 1
    assert len({TOUCHING[np.ix_(order, order)].tobytes() for order in orders}) == 1
