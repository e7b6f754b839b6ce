"""Small tables as text."""


def counts(*written, separator=","):
    rows = [
        ("state", "year", "cases"),
        *(("Utah", 2001 + n, f'"{w}"') for n, w in enumerate(written)),
    ]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def places(*labels, column="state"):
    return f"{column},year,cases\n" + "".join(f'"{label}",2001,3\n' for label in labels)
