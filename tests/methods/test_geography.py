import numpy as np
import pytest
from scipy import sparse

from posstend_jax.methods.geography import check_geography, nearest

LINE = np.c_[np.arange(6.0) ** 1.1, np.zeros(6)]
CHAIN = np.eye(6, k=1, dtype=bool)


def lists(coordinates, neighbours, most=3):
    return nearest(check_geography(coordinates, neighbours, 6), most).tolist()


def test_lists_go_by_distance_or_by_borders():
    assert lists(LINE, None)[2] == [2, 1, 3] and lists(LINE[::-1], None)[0] == [0, 1, 2]
    assert lists(None, CHAIN, 4)[0] == lists(None, sparse.csr_matrix(CHAIN.T), 4)[0] == [0, 1, 2, 3]


def test_a_list_does_not_jump_a_strait_but_an_island_has_its_nearest():
    touching = CHAIN.copy()
    touching[1, 2] = touching[4, 5] = False
    found = lists(LINE, touching)
    assert found[1] == [1, 0, 6] and found[2] == [2, 3, 4] and found[5] == [5, 4, 3]


def test_locations_with_no_point_or_one_point_are_named():
    points = LINE.copy()
    points[1, 0], points[4] = np.nan, points[2]
    geography = check_geography(points, None, 6, "ABCDEF")
    assert "no coordinates: B. Each is watched alone" in geography.warnings[0]
    assert "with another: C and E" in geography.warnings[1]
    found = nearest(geography, 3)
    assert 1 not in found and set(found[2, :2]) == {2, 4}


@pytest.mark.parametrize(
    ("coordinates", "neighbours", "message"),
    [
        (LINE.T, None, r"shape \(2, 6\).*\(6, 2\)"),
        ([["a", "b"]] * 6, None, "known numbers"),
        (LINE + np.inf, None, "location 0 are infinite"),
        (None, CHAIN[:5], r"must be \(6, 6\)"),
        (None, 2.5 * CHAIN, "true or false"),
    ],
)
def test_a_bad_map_names_the_cause(coordinates, neighbours, message):
    with pytest.raises(ValueError, match=message):
        check_geography(coordinates, neighbours, 6)
