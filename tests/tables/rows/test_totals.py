import numpy as np
import pandas as pd

from tests.tables.samples import counts, places


def test_totals_are_left_out_unless_kept(read):
    text = places("Utah", "All Saints", "Total hip", "United States", "TOTAL", "Utah Total")
    table = read(text)
    assert table.locations == ("All Saints", "Total hip", "Utah")
    assert "3 rows of totals" in table.notes[0]
    assert len(read(text, keep_totals=True).locations) == 6
    assert "United States" in read(places("United States", "Peru", column="country")).locations
    assert read(places("United States")).locations == ("United States",)
    assert read(counts(1, 2) + "Total,,3\nUtah,Total,3\n").source["rows"]["left_out"] == {
        "total": 2
    }


def test_a_total_with_any_name_is_known_by_its_counts(read):
    parts = pd.DataFrame(np.random.default_rng(0).poisson(50, (3, 8)), [*"abc"], range(2001, 2009))
    parts.loc["England"] = parts.sum()
    assert read(parts.rename_axis("region")).locations == ("a", "b", "c")
    parts.loc["England"] = np.random.default_rng(1).poisson(150, 8)
    assert "England" in read(parts.rename_axis("region")).locations
