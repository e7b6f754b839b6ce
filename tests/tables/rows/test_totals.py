import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import EXPORTS, counts, places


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


def by_age(parts, labels):
    """A long table of `parts`, as (ages, regions, years)."""
    rows = [(f"r{r}", 2001 + t, labels[a], n) for (a, r, t), n in np.ndenumerate(parts)]
    return pd.DataFrame(rows, columns=["region", "year", "age", "cases"])


PARTS = np.random.default_rng(0).poisson(30, (4, 2, 8)).astype(float)
WHOLE = PARTS.sum(axis=0, keepdims=True)


def test_an_all_ages_row_is_not_added_to_its_parts(read):
    table = read(EXPORTS / "total_age.csv", sum_repeats=True)
    assert table.counts.sum() == 174 and '12 rows of totals ("00+")' in table.notes[0]
    assert read(EXPORTS / "total_age.csv", sum_repeats=True, keep_totals=True).counts.sum() == 348


@pytest.mark.parametrize("label", ["Kaikki", "999", "", "Total"])
def test_a_total_among_repeats_is_known_whatever_its_label_and_place(read, label):
    frame = by_age(np.concatenate([PARTS, WHOLE]), [*"abcd", label]).sample(frac=1, random_state=0)
    assert_array_equal(read(frame, sum_repeats=True).counts[:, 0], WHOLE[0])
    assert read(frame, category="age").categories == tuple("abcd")


def test_a_total_is_known_beside_withheld_parts_and_kept_where_it_has_none(read):
    parts = np.concatenate([PARTS, WHOLE])
    parts[0, 0, 3:6] = np.nan
    frame = by_age(parts, "abcdz").query("year > 2001 or age == 'z'")
    wanted = np.where(np.isnan(parts[0]), np.nan, WHOLE[0])
    assert_array_equal(read(frame, sum_repeats=True).counts[:, 0], wanted)


def test_subtotals_beside_their_parts_are_left_out(read):
    a, b, c, d = PARTS
    frame = by_age(np.array([WHOLE[0], a + b, a, b, c + d, c, d]), "zyabxcd")
    assert_array_equal(read(frame, sum_repeats=True).counts[:, 0], WHOLE[0])
    codes = ["DE", "DE1", "DE11", "DE12", "DE3", "DE30", "FR"]
    frame = by_age(np.array([a + b + c, a + b, a, b, c, c, d]), codes).sample(
        frac=1, random_state=0
    )
    table = read(frame, location="age", category="region")
    assert table.locations == ("DE11", "DE12", "DE30", "FR")


def test_a_blank_province_that_sums_its_country_is_a_total(read):
    frame = by_age(np.array([PARTS[0] + PARTS[1], *PARTS[:2]]), ["", "a", "b"])
    frame = frame.query("region == 'r0' or age == ''")
    assert read(frame, location=["region", "age"]).locations == ("r0, a", "r0, b", "r1")


@pytest.mark.parametrize(
    "parts",
    [
        np.concatenate([WHOLE + PARTS[:1] // 5, PARTS]),
        np.concatenate([PARTS[:1], WHOLE, PARTS[1:2], WHOLE - PARTS[:2]]),
    ],
    ids=["with cases of unknown age", "over two breakdowns"],
)
def test_a_doubtful_total_is_refused_among_repeats_and_warned_of_on_an_axis(read, parts):
    labels = [*"abcd"]
    labels.insert(parts.sum(axis=(1, 2)).argmax(), "z")
    with pytest.raises(ValueError, match='twice: "z"'):
        read(by_age(parts, labels), sum_repeats=True)
    assert '--where "age!=z"' in read(by_age(parts, labels), category="age").warnings[0]


def test_two_breakdowns_of_the_same_cases_are_not_added(read):
    a, b = PARTS[:2]
    frame = by_age(np.array([a, b, WHOLE[0] - a, WHOLE[0] - b]), ["male", "young", "female", "old"])
    frame["by"] = frame["age"].map(lambda label: "sex" if "male" in label else "age")
    with pytest.raises(ValueError, match='twice: .* in column "by"'):
        read(frame, sum_repeats=True)


def test_independent_counts_are_not_taken_for_totals(read):
    rng = np.random.default_rng(0)
    for scale in (0.1, 1, 10, 1000):
        for years in (3, 6, 30):
            for _ in range(5):
                parts = rng.poisson(scale * np.array([1, 1, 2, 4, 8])[:, None, None], (5, 2, years))
                assert read(by_age(parts, "abcde"), category="age").categories == tuple("abcde")


def test_a_total_in_the_population_file_is_not_added_either(read):
    census = by_age(np.concatenate([PARTS, WHOLE]), "abcdz").rename(columns={"cases": "pop"})
    with pytest.raises(ValueError, match='people twice: "z"'):
        read(by_age(PARTS, "abcd"), sum_repeats=True, population=census)


def test_a_column_of_totals_is_called_a_column(read):
    table = read(EXPORTS / "total_column.csv")
    assert table.locations == ("North", "South", "West")
    assert 'Left out 1 column of totals ("ALL")' in table.notes[1]
    table = read("year,a,b,Gesamt\n2001,1,2,3\n2002,2,2,4\nGesamt,3,4,7\n")
    assert [note[9:17] for note in table.notes[1:]] == ["1 row of", "1 column"]


def test_a_total_is_matched_to_its_parts_however_their_labels_are_spelt(read):
    text = (EXPORTS / "total_age.csv").read_text()
    text = text.replace("North,2015,00+", "NORTH,2015,00+").replace("2016,00+", "2016*,00+")
    assert read(text, sum_repeats=True).counts.sum() == 174


def test_a_short_table_is_refused_and_a_constant_one_is_known(read):
    with pytest.raises(ValueError, match='twice: "z"'):
        read(by_age(np.concatenate([PARTS, WHOLE])[:, :1, :2], "abcdz"), sum_repeats=True)
    constant = np.broadcast_to(np.array([5, 8, 13])[:, None, None], (3, 1, 5))
    assert (read(by_age(constant, "abz"), sum_repeats=True).counts == 13).all()


def test_a_total_of_rare_cases_is_not_added_either(read):
    young = np.array([[1, 0, 0, 1, 0, 1, 0, 0]])
    old = np.array([[0, 1, 0, 0, 1, 0, 1, 1]])
    table = read(by_age(np.array([young + old, young, old]), "zab"), sum_repeats=True)
    assert_array_equal(table.counts[0], young + old)
    with pytest.raises(ValueError, match='twice: "z"'):
        read(by_age(np.array([young + old, 0 * young, young + old]), "zab"), sum_repeats=True)
