import numpy as np
import pandas as pd
import pytest

from posstend_jax.tables import Table
from posstend_jax.tables.options import Log
from posstend_jax.tables.places.exclusions import read_exclusions

MONTHS = tuple(f"{year}-{month:02}" for year in (2019, 2020) for month in range(1, 13))
TABLE = Table(
    np.ones((3, 2, 24)),
    None,
    ("01", "Adams, Ohio", "Utah"),
    ("Flu", "Mumps"),
    MONTHS,
    calendar="month",
)


def cells(*blocks):
    mask = np.zeros(TABLE.counts.shape, bool)
    for block in blocks:
        mask[block] = True
    return mask


@pytest.mark.parametrize(
    ("exclude", "block"),
    [
        (2020, np.s_[..., 12:]),
        ("Mar 2019", np.s_[..., 2]),
        ("2019-Q2..2019-08-15", np.s_[..., 3:8]),
        ("2019-11 to 02/2020", np.s_[..., 10:14]),
        ("2015-2019", np.s_[..., :12]),
        ("2020-11..", np.s_[..., 22:]),
        ("..2019-02", np.s_[..., :2]),
        (["utah=2019-01", "1 = 2019-01"], np.s_[[0, 2], :, 0]),
        ("Adams, Ohio=2019", np.s_[1, :, :12]),
        ("Adams, Ohio, mumps=2019", np.s_[1, 1, :12]),
        ("Flu=2019-05", np.s_[:, 0, 4]),
        (np.arange(24) == 3, np.s_[..., 3]),
        (pd.Timestamp("2019-03-01").date(), np.s_[..., 2]),
        (pd.DataFrame({"state": ["Utah"], "date": pd.to_datetime(["2019-03-09"])}), np.s_[2, :, 2]),
    ],
)
def test_each_spelling_names_its_cells(exclude, block):
    np.testing.assert_array_equal(read_exclusions(exclude, TABLE, Log()), cells(block))


@pytest.mark.parametrize(
    "text",
    [
        "# Known outbreaks\nUtah, Flu=2019-02..2019-03\n\n2020-12\n",
        "period\nUtah, Flu=2019-02..2019-03\n2020-12\n",
        "state,disease,start,end,why\nUtah,Flu,2019-02,2019-03,school\n,,2020-12,,\n",
        "location;category;month\nUtah;Flu;2019-02..2019-03\n;;2020-12\n",
        "event,category,locations,start,end\n1,Flu,Utah,2019-02,2019-03\n"
        '2,,"Utah; 01; Adams, Ohio",2020-12,2020-12\n',
    ],
)
def test_each_form_of_file_names_the_same_cells(tmp_path, text):
    (path := tmp_path / "known.csv").write_text(text)
    mask = read_exclusions([str(path)], TABLE, log := Log())
    np.testing.assert_array_equal(mask, cells(np.s_[2, 0, 1:3], np.s_[..., 23]))
    assert "Excluded 8 cells" in log.notes[0] and not log.warnings


def test_a_files_rows_that_match_nothing_are_named(tmp_path):
    (path := tmp_path / "known.csv").write_text("state,year\nUtah,2019\nUtha,2020\nUtah,2007\n")
    assert read_exclusions(path, TABLE, log := Log()).sum() == 24
    assert 'Line 3 of known.csv names "Utha"' in log.warnings[0]
    assert 'Line 4 of known.csv has "2007", but the table runs' in log.warnings[0]


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ("known.csv", "no period and no file"),
        ("Utah=", "no period and no file"),
        ("2019-13", "period"),
        ("Utha=2019", '"Utha", but the table has no such location'),
        ("2020..2019", "ends before it starts"),
        ("2021", "the table runs from 2019-01 to 2020-12"),
        ([True, False], "does not broadcast"),
        (pd.DataFrame({"ward": ["Utah"], "year": [2019]}), 'whether "ward" .* names places'),
        (pd.DataFrame({"state": ["Utah"], "why": ["school"]}), "has no period"),
        (pd.DataFrame({"state": ["Utah"], "year": [2019], "month": [3]}), "Cannot tell which"),
    ],
)
def test_what_is_doubtful_is_refused(exclude, message):
    with pytest.raises(ValueError, match=message):
        read_exclusions(exclude, TABLE, Log())
