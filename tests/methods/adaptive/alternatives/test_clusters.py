"""Clusters on a map of 6 x 10 locations, through `detect`, a stream and the family's own sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import posstend_jax as ps
from posstend_jax.methods.adaptive.alternatives import clusters, zones
from posstend_jax.methods.adaptive.alternatives.series import Excess
from posstend_jax.methods.adaptive.config import make_config
from posstend_jax.methods.geography import check_geography

pytestmark = pytest.mark.usefixtures("quick_calibration")

POINTS = np.argwhere(np.ones((6, 10))) + np.random.default_rng(0).uniform(-0.1, 0.1, (60, 2))
TOUCHING = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1) < 1.25
BLOCK, ROAD = [23, 24, 25, 33, 34, 35], [21, 22, 23, 24, 25, 26, 27]
RING = [13, 14, 15, 23, 25, 33, 34, 35]
CONFIG = make_config(None, "up", None, float).with_map(check_geography(POINTS, None, 60))


def raised(members, ratio, periods=slice(60, 61), seed=0):
    mean = np.full((60, 1, 80), 25.0)
    mean[members, 0, periods] *= ratio
    return np.random.default_rng(seed).poisson(mean).astype(float)


def detect(counts, **options):
    return ps.detect(counts, baseline=40, season=None, **{"coordinates": POINTS, **options})


def overlap(found, true):
    return 2 * len(set(found) & set(true)) / (len(found) + len(true))


@pytest.mark.slow
@pytest.mark.parametrize("members", [BLOCK, ROAD, RING])
@pytest.mark.parametrize(
    "geography", [{}, {"coordinates": None, "neighbours": sparse.csr_array(TOUCHING)}]
)
def test_a_cluster_of_any_shape_is_one_event(members, geography):
    overlaps = []
    for seed in range(4):
        result = detect(raised(members, 1.7, seed=seed), **geography)
        event = result.events[0]
        assert event.kind == "cluster" and event.start <= event.first_alarm == 60 <= event.end
        overlaps.append(overlap(np.flatnonzero(result.hotspot[:, 0, 60]), members))
    assert np.mean(overlaps) > 0.75


def test_a_weak_cluster_builds_up_and_a_stream_sees_the_same():
    counts = raised(BLOCK, 1.25, slice(60, None))
    result = detect(counts)
    event = result.events[0]
    assert event.ongoing and 60 <= event.first_alarm <= 64 and set(BLOCK) <= set(event.locations)
    state = ps.init_calibrated(counts[..., :40], season=None, coordinates=POINTS)
    for period in range(40, 80):
        state, reading = ps.step(state, counts[..., period])
        assert reading.statistic == pytest.approx(result.statistic[period], abs=0.02)


def test_an_outbreak_in_one_location_names_no_neighbours():
    named = [
        detect(raised([24], 2.2, slice(60, 70), seed)).hotspot[..., 60:70] for seed in range(5)
    ]
    assert np.mean(named, (0, 2, 3))[24] > 0.9 and np.sum(named) - np.sum(named, (0, 2, 3))[24] <= 2


@pytest.mark.filterwarnings("ignore:In the baseline")
def test_neighbours_that_move_together_are_noise():
    rng, alarms = np.random.default_rng(0), []
    for _ in range(6):
        weather = rng.normal(0, 0.2, (2, 5, 1, 240))[
            POINTS[:, 0].round().astype(int) // 3, POINTS[:, 1].round().astype(int) // 2
        ]
        alarms.append(detect(rng.poisson(25 * np.exp(weather))).alarm[40:].mean())
    # Patches of weather that the zones do not line up with are the documented worst case.
    assert np.mean(alarms) < 1 / 30 + 3 * np.std(alarms, ddof=1) / np.sqrt(6)


def test_the_order_of_locations_does_not_matter_even_where_distances_tie():
    counts, order = raised(BLOCK, 1.7), np.random.default_rng(0).permutation(60)
    result, shuffled = (
        detect(counts[i], coordinates=POINTS.round()[i]) for i in (np.arange(60), order)
    )
    np.testing.assert_array_equal(shuffled.cusum, result.cusum)
    np.testing.assert_array_equal(shuffled.hotspot, result.hotspot[order])


def test_zone_sums_and_their_transpose_match_a_dense_matrix():
    rank = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1).argsort(1).argsort(1)
    inside = np.array([rank < size for size in zones.sizes(CONFIG)])
    cells = jnp.asarray(np.random.default_rng(0).random((2, 3, 60)))
    sums = zones.sums(CONFIG, cells)
    np.testing.assert_allclose(sums, np.einsum("zcl,pjl->pjzc", inside, cells))
    shells = np.diff(inside, axis=0, prepend=False)
    np.testing.assert_allclose(
        zones.to_members(CONFIG, sums), np.einsum("zcl,pjzc->pjl", shells, sums)
    )


def test_a_ring_holds_the_odds_and_its_core_does_not():
    nearest = CONFIG.nearest
    core, ring = nearest[24, :8], nearest[24, 8:24]
    score = 1.5 * jnp.isin(jnp.arange(60), ring)[None]
    excess = Excess(
        1 + score / 10, score, jnp.ones((1, 60)), jnp.full((1, 60), 10.0), jnp.zeros((1, 1))
    )
    found = jax.jit(clusters.update, static_argnums=3)(
        CONFIG, clusters.begin(CONFIG, (1, 60)), excess, 0.5, jnp.ones((1, 60))
    )[1]
    assert found.log_odds[0, ring].min() > found.log_odds[0, core].max() + 3
