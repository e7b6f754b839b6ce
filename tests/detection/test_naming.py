import numpy as np
import pytest
from scipy import stats

import posstend_jax as ps
from posstend_jax.detection.naming import name
from posstend_jax.detection.options import Options
from posstend_jax.methods.assessment import Assessment

pytestmark = pytest.mark.usefixtures("quick_calibration")

POINTS = np.argwhere(np.ones((6, 10))) + np.random.default_rng(0).uniform(-0.1, 0.1, (60, 2))


def named(score, share=1.0, **options):
    p_value, one = stats.norm.sf(score), np.ones_like(score)
    cells = 100 * one, 10 * one, score, p_value, p_value, -np.log10(p_value), one, score / 10
    found = Assessment(one[0, 0], *cells, one < 0, one[0])
    return name(Options(**options), found, 100 + 10 * score, None, share)


@pytest.mark.parametrize("share", [1.0, 0.1])
def test_the_cells_are_benjamini_and_hochbergs_at_the_share_of_periods_chosen(share):
    score = np.random.default_rng(0).normal(size=(50, 4))
    score[:12, 0] = np.linspace(2.5, 5, 12)
    adjusted = stats.false_discovery_control(stats.norm.sf(score), axis=None).reshape(50, 4)
    hotspot, parts = named(score, share)
    np.testing.assert_array_equal(hotspot, adjusted <= 0.05 * share)
    assert len(parts) == hotspot.sum() > 3 and parts[0].locations.tolist() == [11]


def test_an_alarm_that_names_no_cell_is_scattered():
    score = np.zeros((50, 4))
    score[[3, 9, 20], 2] = 2.1, 2.3, 2.2
    hotspot, (part,) = named(score)
    assert not hotspot.any() and (part.kind, part.category) == ("scattered", 2)
    assert part.locations.tolist() == [9, 20, 3]


@pytest.mark.parametrize("threshold", ["fdr", "hard", "order"])
def test_events_and_hot_spots_agree(threshold):
    rng, kinds = np.random.default_rng(1), set()
    mean = 25 * (1 + 0.9 * (rng.random((60, 1, 200)) < 0.002))
    for time in range(50, 200, 25):
        mean[
            np.linalg.norm(POINTS - POINTS[rng.integers(60)], axis=1) < 1.6, 0, time : time + 3
        ] *= 1.45
    cutoff = {"hard": 0.5, "order": 1}.get(threshold)
    options = {"coordinates": POINTS, "season": None, "threshold": threshold, "cutoff": cutoff}
    result = ps.detect(rng.poisson(mean), baseline=40, arl0=20, **options)
    held, spanned = np.zeros_like(result.hotspot), np.zeros(200, bool)
    for event in result.events:
        cells = list(event.locations), event.category, slice(event.start, event.end + 1)
        if event.kind in ("local", "cluster"):
            assert result.hotspot[cells].any()
        held[cells] |= event.kind != "scattered"
        spanned[cells[-1]] |= event.first_alarm is not None
        kinds.add(event.kind)
    assert held[result.hotspot].all() and spanned[result.alarm].all()
    assert {"local", "cluster"} <= kinds
