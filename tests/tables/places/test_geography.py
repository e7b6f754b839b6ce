import numpy as np
import pandas as pd
import pytest

from posstend_jax.globe import US_STATES
from posstend_jax.tables import Table
from posstend_jax.tables.options import Log
from posstend_jax.tables.places.geography import read_geography

PLACES = ("01", "Doña Ana", "c")


def read(locations=PLACES, **given):
    table, log = Table(np.ones((len(locations), 1, 1)), None, locations, ("all",), ("1",)), Log()
    return read_geography(table, log, **given), log


@pytest.fixture
def from_text(tmp_path):
    def from_text(text, **given):
        (path := tmp_path / "a.geo").write_bytes(text.encode())
        return read(coordinates=path, **given)

    return from_text


def polygons(**shapes):
    features = [
        {"id": name, "geometry": {"type": "MultiPolygon", "coordinates": parts}}
        for name, parts in shapes.items()
    ]
    return {"features": features}


def box(x, y, width=1, height=1):
    return [[x, y], [x + width, y], [x + width, y + height], [x, y + height], [x, y]]


@pytest.mark.parametrize(
    ("text", "system"),
    [
        ("c 3 30\r\n\r\n1\t1.5   10\r\ndona ana 2 -20\r\n", "latlon"),
        ("c,3,30\n1,1.5,10\nDona Ana,2,-20", "latlon"),
        ("Long,Lat,name,area\n30,3,c,7\n10,1.5,1,7\n-20,2,Dona Ana,7\n30,3,c,8\n", "latlon"),
        ("Ort;Breite;Länge\nc;3;30\n1;1,500;10\nDona Ana;2;-20\n", "latlon"),
        ('id y x\nc 3 30\n1 1.5 10\n"Dona Ana" 2 -20\n', "xy"),
    ],
)
def test_each_form_of_file_gives_the_same_points_and_says_how(from_text, text, system):
    found, log = from_text(text)
    assert found.points.xy.tolist() == [[10, 1.5], [-20, 2], [30, 3]]
    assert found.points.system == system and not log.warnings
    assert ("x and y" if system == "xy" else "latitude and longitude") in log.notes[0]


def test_bare_numbers_are_degrees_if_they_could_be_and_a_flag_decides(from_text):
    assert from_text("1 120 40\nc 121 41")[0].points.system == "xy"
    for system, point in {"xy": [20, 40], "lonlat": [20, 40], "latlon": [40, 20]}.items():
        found, _ = from_text("1 20 40\nc 21 41", coordinate_system=system)
        assert found.points.xy[0].tolist() == point
        assert found.arguments()["coordinates"].shape == (3, 2 if system == "xy" else 3)


def test_the_180th_meridian_is_no_edge(from_text):
    points = from_text("1 0 179.5\nc 0 -179.5\nDona Ana 0 177.5")[0].arguments()["coordinates"]
    np.testing.assert_allclose(
        np.linalg.norm(points - points[[0]], axis=1), np.radians([0, 2, 1]), 1e-3
    )


def test_labels_that_do_not_join_are_named(from_text):
    found, log = from_text("1 1 1\nc 2 2\nDonna 3 3")
    assert np.isnan(found.arguments()["coordinates"][1]).all()
    assert '"Donna". It lacks "Doña Ana"' in log.warnings[0]
    _, log = from_text("1 1 1\nc 2 2\nDona Ana 3 3\nd 4 4")
    assert '"d"' in log.notes[1] and not log.warnings


@pytest.mark.parametrize(
    ("text", "system", "message"),
    [
        ("x 1 2\ny 3 4", None, 'No row of a.geo names a location, such as "01".* "x"'),
        ("c 1 2\n\n1 3", None, "Line 3 of a.geo is not a location and two numbers"),
        ("c 1 2\nC 1 3", None, 'second point for 1 location, "c", first on line 2'),
        ("id,lat,lon\nc,40N,3\n1,2,3", None, '"40N" in column "lat" .line 2'),
        ("id,lat,lon\nc,120,3", None, "120 and 3 in a.geo cannot be latitude and longitude"),
        ("id,lat,lon\nc,12,3", "lonlat", "say which is the latitude"),
        ("id,lat,lon\nc,,3\nd,1,2", None, "no numbers for any location"),
        ("id,a,b\nc,1,3", None, 'Name one column "latitude"'),
        ("", None, "a.geo is empty"),
        ("c 1 2", "utm", "must be one of"),
    ],
)
def test_a_doubtful_file_is_refused(from_text, text, system, message):
    with pytest.raises(ValueError, match=message):
        from_text(text, coordinate_system=system)


def test_row_numbers_do_not_pass_for_locations(from_text):
    text = "row,ward,x,y\n1,2,20,0\n2,1,10,0\n"
    with pytest.raises(ValueError, match='"row" and "ward" of a.geo each name'):
        from_text(text, locations=("1", "2"))
    found, _ = from_text(text.replace("ward", "location"), locations=("1", "2"))
    assert found.points.xy[:, 0].tolist() == [10, 20]


def test_frames_join_by_label_and_arrays_by_position():
    frame = pd.DataFrame({"x": [3, 1, 2], "y": [6, 4, 5]}, ["c", "1", "Dona Ana"])
    touch = pd.DataFrame([[0, 1, 0], [1, 0, 0], [0, 0, 0]], frame.index, frame.index)
    by_label = read(coordinates=frame, neighbours=touch)[0].arguments()
    assert np.argwhere(by_label["neighbours"]).tolist() == [[0, 2], [2, 0]]
    np.testing.assert_equal(by_label, read(**by_label)[0].arguments())
    assert by_label["coordinates"].tolist() == [[1, 4], [2, 5], [3, 6]]
    for wrong in ({"coordinates": [[1, 2]]}, {"neighbours": [[1]]}, {"neighbours": touch[:2]}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            read(**wrong)


def test_a_map_gives_centres_of_area_and_the_shapes_that_touch():
    geojson = polygons(
        holed=[[box(0, 0, 4, 4)[::-1], box(0.5, 1, 1, 2)[::-1]]],
        split=[[box(4, 0)], [box(10, 0, 3)]],
        filling=[[box(0.5, 1, 1, 2)]],
        other=[[box(5, 0)]],
    )
    found, log = read(("holed", "split", "filling", "absent"), geojson=geojson)
    np.testing.assert_allclose(found.points.xy, [[30 / 14, 2], [9.75, 0.5], [1, 2], [np.nan] * 2])
    assert np.argwhere(found.neighbours.toarray()).tolist() == [[0, 1], [0, 2], [1, 0], [2, 0]]
    assert '"other". It lacks "absent"' in log.warnings[0]


def test_shapes_meet_across_the_180th_meridian():
    geojson = polygons(a=[[box(178, 0, 2)], [box(-180, 0)]], b=[[box(179, 5)]], c=[[box(-180, 5)]])
    found, _ = read(("a", "b", "c"), geojson=geojson)
    np.testing.assert_allclose(found.points.xy[:, 0] % 360, [179.5, 179.5, 180.5])
    assert np.argwhere(found.neighbours.toarray()).tolist() == [[1, 2], [2, 1]]


def test_a_projected_grid_has_eight_neighbours_a_square_and_points_have_none():
    names = tuple(f"s{n}" for n in range(100))
    grid = {name: [[box(5e5 + n % 10, 4e6 + n // 10)]] for n, name in enumerate(names)}
    found, _ = read(names, geojson=polygons(**grid))
    assert found.points.system == "xy" and found.neighbours.sum(axis=1)[[0, 5, 55]].tolist() == [
        3,
        5,
        8,
    ]
    dots = [{"id": n, "geometry": {"type": "Point", "coordinates": [1, 2]}} for n in PLACES]
    found, _ = read(geojson={"features": dots})
    assert found.neighbours is None and found.points.xy.tolist() == [[1, 2]] * 3


def test_us_states_are_built_in_and_their_borders_are_mutual():
    found, _ = read(("UT", "idaho", "Maine", "Elsewhere"))
    assert np.argwhere(found.neighbours.toarray()).tolist() == [[0, 1], [1, 0]]
    assert np.isnan(found.points.xy[:, 0]).tolist() == [False, False, False, True]
    borders = read(tuple(US_STATES))[0].neighbours
    # The 48 states and DC have 107 land borders, and New York City adds two.
    assert (borders != borders.T).nnz == 0 and borders.nnz == 2 * 109
    assert read(("Armenia", "Georgia"))[0].arguments() == {}
