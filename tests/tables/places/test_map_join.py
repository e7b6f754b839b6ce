import pytest

from posstend_jax.notices import PosstendWarning
from posstend_jax.report.outlines import find_atlas
from posstend_jax.tables.places.shapes import read_shapes
from tests.tables.samples import EXPORTS

WARDS = ["1", "2", "3", "4"]


def points(**fields):
    features = [
        {
            "properties": dict(zip(fields, values, strict=True)),
            "geometry": {"type": "Point", "coordinates": [n, 0]},
        }
        for n, values in enumerate(zip(*fields.values(), strict=True))
    ]
    return {"features": features}


def drawn(locations, geojson):
    return [outline.location for outline in find_atlas(locations, geojson).outlines]


def test_a_tie_between_fields_that_disagree_is_refused_and_a_field_decides():
    with pytest.raises(ValueError, match='"id" and "ward" .* --geojson-field "ward"'):
        find_atlas(WARDS, EXPORTS / "wards.geojson")
    shapes, join = read_shapes(WARDS, EXPORTS / "wards.geojson", "ward")
    assert join.field == "ward" and [shape.location for shape in shapes] == [2, 0, 3, 1]
    with pytest.raises(ValueError, match='"Ward", but .* "id", "OBJECTID" and "ward"'):
        read_shapes(WARDS, EXPORTS / "wards.geojson", "Ward")


def test_row_numbers_do_not_win_by_naming_one_more():
    with pytest.raises(ValueError, match='--geojson-field "ward"'):
        find_atlas(WARDS, points(FID=[1, 2, 3, 4], ward=[3, 1, 9, 2]))


def test_fields_that_agree_are_no_tie():
    assert drawn(WARDS, points(code=["02", "01", "04"], ward=[2, 1, 4.0])) == [1, 0, 3]


def test_two_features_of_one_name_get_a_warning():
    with pytest.warns(PosstendWarning, match='same name, for 1 location: "Adams"'):
        assert drawn(["Adams", "Brown"], points(name=["Adams", "Brown", "ADAMS"])) == [0, 1, 0]
