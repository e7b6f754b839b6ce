import numpy as np
import pytest

import posstend_jax as ps

GOOD = np.full((5, 3, 20), 7.0)


def changed(value, array=GOOD):
    array = array.copy()
    array[2, 1, 17] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": changed(-3)}, r"count at \(2, 1, 17\) is negative \(-3\)"),
        ({"counts": changed(np.inf)}, r"\(2, 1, 17\) is infinite"),
        ({"counts": changed(1e20)}, "the limit is 1e12"),
        ({"counts": [["a", "b"]]}, "array of numbers"),
        ({"counts": GOOD[0, 0]}, "at least two axes"),
        ({"counts": GOOD * np.nan}, "only 0 of the baseline's 15 periods"),
        ({"population": changed(0)}, r"7 cases at \(2, 1, 17\) in a population of 0"),
        ({"population": changed(-1)}, r"population at \(2, 1, 17\) is -1"),
        ({"population": changed(np.nan)}, r"population at \(2, 1, 17\) is missing"),
        ({"population": np.ones((5, 20))}, r"does not broadcast.*\(5, 1, 20\)"),
        ({"baseline": 3}, "needs at least 4"),
        ({"baseline": 20}, "needs at least 21 in all"),
        ({"baseline": 7.5}, "whole number"),
        ({"method": "best"}, "'adaptive' or 'paper'"),
        ({"arl0": 1}, "above 1"),
        ({"arl0": np.nan}, "above 1"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"drift": -1}, "drift must be"),
        ({"threshold": "top"}, "fdr, hard, soft, order"),
        ({"cutoff": 5}, "between 0 and 1"),
        ({"direction": "left"}, "'up', 'down' or 'both'"),
        ({"season": 1}, "at least 2 periods"),
        ({"lambdas": [40, 20]}, "in standard deviations"),
        ({"exclude": [3, 4]}, "True for each cell"),
        ({"exclude": np.ones(5, bool)}, "exclude has shape"),
        ({"exclude": np.arange(20) > 2}, "3 of the baseline's 15 periods hold a count that is not"),
        ({"min_cases": 0}, "min_cases must be a whole number"),
        ({"coordinates": np.ones((4, 2))}, "a row for each location"),
        ({"suppressed": True}, "needs suppressed_below"),
        ({"suppressed_below": 1}, "from 2"),
        ({"background": (None, None, None)}, "only to method='paper'"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        ps.detect(**{"counts": GOOD, **arguments})


def test_labels_name_the_cell():
    labels = ("abcde", ["flu", "mumps", "polio"], [str(year) for year in range(2000, 2020)])
    with pytest.raises(ValueError, match="at c, mumps, 2017 is negative"):
        ps.detect(changed(-3), labels=labels)


@pytest.mark.slow
def test_the_papers_method_says_that_it_looks_ahead_and_when_it_does_not_fit():
    rng = np.random.default_rng(0)
    counts = rng.poisson(30, (12, 5, 22)).astype(float)
    counts[3, 1, 18:] += 50
    counts[0, 0, 19] = np.nan
    result = ps.detect(counts, 100, method="paper")
    assert result.alarm[18] and result.hotspot[3, 1, 18:].all() and result.since[3, 1, 18] <= 18
    assert np.argwhere(np.isnan(result.score)).tolist() == [[0, 0, 19]]
    assert any("whole series" in warning for warning in result.warnings)
    rough = rng.poisson(rng.lognormal(3, 0.5, (12, 5, 1)), (12, 5, 22))
    with pytest.warns(ps.PosstendWarning, match="bases do not fit"):
        ps.detect(rough, 100, method="paper")
