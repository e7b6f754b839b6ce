import pandas as pd
import pytest
from numpy.testing import assert_array_equal

COUNTS = "fips,year,cases\n" + "".join(
    f"{fips},{year},1\n" for fips in ("01001", "01003") for year in range(1999, 2003)
)


@pytest.mark.parametrize(
    "census",
    [
        'County,GEOID,Year,Pop\nx,1001,2000,"1,000"\nx,1001,2010,2000\ny,1003,2000,50\nz,9,2000,?!',
        "Estimates\nfips;2000;2010\n1001;1000;2000\n1003;50;50\n",
        "fips,POPESTIMATE2000,POPESTIMATE2010\n1001.0,1000,2000\n1003.0,50,50\n",
    ],
)
def test_a_file_joins_by_location_and_is_interpolated(read, write, census):
    table = read(COUNTS, population=write(census, "census.csv"))
    assert table.locations == ("01001", "01003")
    assert_array_equal(table.population[:, 0], [[1000, 1000, 1100, 1200], [50] * 4])
    assert "interpolated" in table.notes[0] and "do not span" in table.notes[1]


def test_a_month_takes_the_population_of_its_year(read):
    census = pd.DataFrame({"state": "Utah", "year": [2000, 2002], "population": [100, 300]})
    table = read("state,month,cases\nUTAH,2000-12,1\nUTAH,2001-01,1", population=census)
    assert_array_equal(table.population, [[[100, 200]]])


def test_a_file_with_categories_joins_on_them_or_is_summed(read):
    census = pd.DataFrame({"state": "a", "sex": ["M", "F"], "population": [10, 20]})
    text = "state,sex,year,cases\na,F,2001,1\na,M,2001,2"
    assert_array_equal(read(text, category="sex", population=census).population, [[[20], [10]]])
    assert read(text, sum_repeats=True, population=census).population.item() == 30
    with pytest.raises(ValueError, match="row 1 of the population DataFrame .* second population"):
        read(text, where="sex=F", population=census)


def test_a_location_with_no_population_is_named(read, write):
    with pytest.raises(ValueError, match='no population for 1 location: "01003".*fips!=01003'):
        read(COUNTS, population=write("fips,population\n1001,5\n", "census.csv"))
    with pytest.raises(ValueError, match="neither a file nor a column"):
        read(COUNTS, population="people")


def test_a_column_is_filled_where_it_has_gaps(read):
    text = "state,year,cases,population\na,2001,1,100\na,2002,1,\na,2004,1,400\n"
    assert_array_equal(read(text).population, [[[100, 200, 300, 400]]])
    assert read(text, population="none").population is None


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("0", "b in 2001 .line 3 .* population of 0"),
        ("", "b in 2001 .line 3 .* no population"),
        ("-5", "line 3 .* negative"),
    ],
)
def test_cases_need_people(read, value, message):
    with pytest.raises(ValueError, match=message):
        read(f"state,year,cases,population\na,2001,1,100\nb,2001,2,{value}\n")
