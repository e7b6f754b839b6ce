from tests.tables.samples import counts, places


def test_labels_stay_text(read):
    assert read(places("01001", "NA", "None", "9")).locations == ("9", "01001", "NA", "None")
    assert read("state,disease,year,cases\na,,2001,1\na,Flu,2001,2").categories == (
        "Flu",
        "unknown",
    )
    text = "state,year,cases\nAlabama^,2001,1\n alabama ,2002,2\nAlabama [1],2003,3"
    assert read(text).locations == ("Alabama",)


def test_a_slip_in_a_label_is_merged_or_pointed_out(read):
    text = counts(*range(8)).replace("Utah", "St. Mary's")
    assert len(read(text + "St. Mary’s,2009,1\nＳt. Mary's.,2010,0").locations) == 1
    warnings = read(
        text + text.partition("\n")[2].replace("Mary", "Ann") + "St Marys,2009,1"
    ).warnings
    assert '"St Marys" in column "state" (line 18' in warnings[0]
