import numpy as np
import pytest
from scipy import stats

import posstend_jax as ps
from posstend_jax.methods.paper.evidence import built_up_evidence
from tests.methods.paper.test_choice import draw

# Every table has the shape of the annual one, so that they can share compiled programs.
SHAPE, BASELINE = (49, 6, 17), 5
pytestmark = pytest.mark.filterwarnings("ignore::posstend_jax.PosstendWarning")


def test_the_annual_table_gives_its_spikes_and_few_other_cells(shared_data):
    table = ps.read_table(shared_data / "nndss_annual.csv")
    result = ps.detect_table(table, baseline_end=2006, method="paper", arl0=5)
    settings = result.summary["settings"]
    assert settings["bases"] == "identity" and settings["background_sizes"] == [None, None, 4]
    assert any("a curve over time for each series" in text for text in result.warnings)
    assert result.cells["hotspot"].mean() <= 0.05
    for state, year in (("Utah", "2007"), ("Texas", "2008"), ("Arizona", "2016")):
        top = result.cells[result.cells["time"] == year].nlargest(5, "evidence")
        assert [state, "Cryptosporidiosis"] in top[["location", "category"]].values.tolist()


@pytest.mark.slow
def test_overdispersed_counts_get_their_dispersion_and_its_tails():
    mean = np.random.default_rng(0).lognormal(4, 1, (*SHAPE[:2], 1)) * np.ones(SHAPE)
    counts = draw(mean, 0.1)
    counts[3, 1, -1] = round(8 * mean[3, 1, -1])
    options = {"threshold": "largest", "cutoff": 3, "method": "paper", "arl0": 5}
    found = ps.detect(counts, baseline=BASELINE, **options)
    dispersion = np.array(found.settings["dispersion"])[:, None]
    # 637 degrees of freedom in each of 6 categories give the mean an error of 3%.
    assert dispersion.mean() == pytest.approx(0.1, rel=0.1)
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * found.expected))
    np.testing.assert_allclose(found.sd, law.std(), rtol=1e-4)
    np.testing.assert_allclose(found.p_value, law.sf(counts - 1), rtol=1e-3)
    assert found.alarm[-1] and found.hotspot[3, 1, -1] and found.alarm.sum() <= 7
    assert found.hotspot.sum(axis=(0, 1)).max() == 3 and not found.hotspot[..., ~found.alarm].any()


def test_a_tensor_that_is_zero_but_for_one_series_gives_an_answer():
    counts = np.zeros(SHAPE)
    counts[7, 1] = draw(np.full(17, 1500.0))
    counts[7, 1, 12] = 2500
    found = ps.detect(counts, baseline=BASELINE, method="paper", arl0=5)
    assert np.argwhere(found.hotspot).tolist() == [[7, 1, 12]]
    np.testing.assert_allclose(found.expected[7, 1], 1500, rtol=0.06)


def test_overdispersed_evidence_is_the_likelihood_ratio_of_the_total():
    counts, mean = np.array([[50.0, 70.0]]), np.full((1, 2), 20.0)
    evidence = built_up_evidence(counts, mean, np.array([True, True]), "up", np.full((1, 1), 0.2))
    total, size = np.array([50, 120]), np.array([5, 10])
    best, null = (stats.nbinom.logpmf(total, size, size / (size + m)) for m in (total, [20, 40]))
    np.testing.assert_allclose(evidence[0], np.sqrt(2 * (best - null)))
