"""Which columns hold the location, the category, the time, the counts and the population."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from posstend_jax.tables.column_names import (
    TIME_ROLES,
    could_count,
    is_case_id,
    is_code,
    role_of,
    words_of,
)
from posstend_jax.tables.labels.totals import is_total
from posstend_jax.tables.numerals import is_count_like
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.sheet import Sheet, is_number, joined
from posstend_jax.tables.times.spellings import bare, month_number, period_headers, spelling
from posstend_jax.wording import quoted

_LARGEST_PART = {"quarter": 4, "month": 12, "week": 53, "day": 31}


@dataclass(frozen=True)
class Roles:
    """The columns in each role. A line list has none for counts."""

    location: tuple[str, ...]
    category: tuple[str, ...]
    time: tuple[str, ...]
    count: tuple[str, ...]
    population: tuple[str, ...]

    def spare(self, sheet: Sheet) -> list[str]:
        """The columns with no role."""
        used = {name for names in vars(self).values() for name in names}
        return [name for name in sheet.arrays if name not in used]


def assign_roles(
    sheet: Sheet, options: Options, population: str | bool, log: Log
) -> tuple[Sheet, Roles]:
    """Take the columns that the user named and recognise the rest.

    `population` is a column, or whether to look for one. A sheet with a column for each period,
    or for each location, comes back long.
    """
    stated = {role: getattr(options, role) for role in ("location", "category", "time", "count")}
    stated["population"] = (population,) if isinstance(population, str) else ()
    if dimensions := sheet.details.get("dimensions"):
        stated |= dimensions | {"count": ("count",)}
    chosen = {
        role: tuple(dict.fromkeys(sheet.find(name, f"--{role}") for name in names))
        for role, names in stated.items()
    }
    taken = [name for names in chosen.values() for name in names]
    for name in taken:
        if taken.count(name) > 1:
            flags = " and ".join(f"--{role}" for role in chosen if name in chosen[role])
            raise ValueError(f"Column {quoted(name)} is given to both {flags}. Choose one.")
    free = [name for name in sheet.arrays if name not in taken]

    chosen["location"] = chosen["location"] or _labels(sheet, free, "location")
    key, across = "time", {} if chosen["time"] else period_headers(free)
    if len(across) < 3:
        chosen["time"] = chosen["time"] or time_columns(sheet, free)
        rest = [name for name in free if name not in chosen["time"]]
        places = chosen["time"] and not chosen["location"] and _are_places(sheet, rest)
        key, across = "location", {name: name for name in rest if places}
    if len(across) >= 3 and not chosen["count"]:
        first, *_, last = across
        log.notes.append(f"The columns {quoted(first)} to {quoted(last)} were read as {key}s.")
        sheet = sheet.lengthened(across, key, "count")
        chosen |= {key: (key,), "count": ("count",)}
        free = [name for name in free if name not in (*across, key, "count")]
    for role in ("location", "time"):
        if not chosen[role]:
            raise ValueError(
                f"Found no column of {role}s in {sheet.name}. Name it with --{role}; "
                f"the columns are {quoted(*sheet.arrays, most=40)}."
            )
    chosen["category"] = chosen["category"] or _labels(sheet, free, "category")
    if population is True:
        chosen["population"] = _one(sheet, numeric(sheet, free, "population"), "population")
    if not chosen["count"] and not options.line_list:
        chosen["count"] = _counts(sheet, [n for n in free if n in Roles(**chosen).spare(sheet)])
    return sheet, Roles(**chosen)


def numeric(sheet: Sheet, names: list[str], role: str | None = None) -> list[str]:
    """The columns that hold numbers, among those whose name suggests a role if one is given."""
    return [
        name
        for name in names
        if role in (None, role_of(name))
        and _mostly(sheet, name, is_count_like)
        and any(map(is_number, sheet.sample(name)))
    ]


def time_columns(sheet: Sheet, free: list[str]) -> tuple[str, ...]:
    """A column of whole times, or a year with its week, quarter or month. Empty if neither."""
    whole, parts = [], {}
    for name in free:
        role = role_of(name)
        if role not in TIME_ROLES:
            continue
        if role in _LARGEST_PART and _mostly(sheet, name, lambda text, r=role: _is_part(text, r)):
            parts.setdefault(role, []).append(name)
        elif _mostly(sheet, name, _is_year if role == "year" else spelling):
            (parts.setdefault(role, []) if role == "year" else whole).append(name)
    if not whole and not parts:  # Let the reader of times say what is wrong with the values.
        return _one(sheet, [name for name in free if role_of(name) in TIME_ROLES], "time")
    wanted = [("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter")]
    wanted += [("year",), ("week",), ("day",), ("month",), ("quarter",)]
    roles = next((roles for roles in wanted if all(role in parts for role in roles)), ())
    whole = [name for name in whole if _varies(sheet, name) or len(whole) + len(roles) == 1]
    if not whole:
        return tuple(name for role in roles for name in _one(sheet, parts[role], "time"))
    best = _one(sheet, whole, "time")
    rivals = [parts[role][0] for role in roles]
    if not all(_determines(sheet, best[0], rival) for rival in rivals):
        _ask(sheet, [*best, *rivals], "time")
    return best


def lists_cases(sheet: Sheet) -> bool:
    """Whether a column, such as "patient_id", shows that each row is one case."""
    samples = (sheet.sample(name) for name in sheet.arrays if is_case_id(name))
    return any(len(set(sample)) == len(sample) >= min(len(sheet), 100) for sample in samples)


def _is_year(text: str) -> bool:
    return bool(spelling(text)) and len(text) > 1


def _is_part(text: str, role: str) -> bool:
    number = re.fullmatch(r"[a-z. ]*(\d\d?)(\.0)?", bare(text))
    if role == "month" and month_number(bare(text)):
        return True
    return (
        number is not None
        and not spelling(text.lstrip("0123456789."))
        and (int(number[1]) <= _LARGEST_PART[role])
    )


def _are_places(sheet: Sheet, names: list[str]) -> bool:
    """Whether all that a sheet has besides its times is numbers under names with no usual role."""
    usual = [
        name for name in names if role_of(name) not in (None, "location") and not is_total(name)
    ]
    return not usual and numeric(sheet, names) == names


def _labels(sheet: Sheet, free: list[str], role: str) -> tuple[str, ...]:
    # "Kidney disease" over numbers is a column of counts in a wide table.
    names = [
        name
        for name in free
        if role_of(name) == role
        and (len(words_of(name)) == 1 or is_code(name) or not numeric(sheet, [name]))
    ]
    return _one(sheet, names, role)


def _counts(sheet: Sheet, free: list[str]) -> tuple[str, ...]:
    """The column of counts; none for a line list."""
    numbers = [
        name
        for name in numeric(sheet, free)
        if could_count(name) and not _numbers_rows(sheet, name)
    ]
    named = [name for name in free if role_of(name) == "count" and not is_code(name)]
    likely = [name for name in numbers if role_of(name) == "maybe count"]
    likely = likely if len(likely) == len(numbers) else []
    if found := [name for name in named if name in numbers] or named or likely:
        return _one(sheet, found, "count")
    if numbers and not lists_cases(sheet):
        raise ValueError(
            f"No column of {sheet.name} has a usual name for counts, but there are numbers in "
            f"{quoted(*numbers, most=20)}. Name the counts with --count, once for each category "
            "of a wide table, or pass --line-list if each row is one case."
        )
    return ()


def _one(sheet: Sheet, names: list[str], role: str) -> tuple[str, ...]:
    """The one candidate left once constant columns, and the codes of a named one, are put by."""
    if len(names) > 1 and role != "count":
        names = [name for name in names if _varies(sheet, name)] or names[:1]
        plain = [name for name in names if not is_code(name)]
        names = [
            name
            for name in names
            if name in plain or not any(_determines(sheet, other, name) for other in plain)
        ]
    if len(names) > 1:
        _ask(sheet, names, role)
    return tuple(names)


def _ask(sheet: Sheet, names: list[str], role: str) -> None:
    several = {
        "location": ", or repeat it to join them",
        "category": ", or repeat it to join them",
        "count": ", or repeat it to monitor each as a category",
    }
    raise ValueError(
        f"The {role} in {sheet.name} could be any of the columns {quoted(*names, most=20)}. "
        f"Choose one with --{role}{several.get(role, '')}."
    )


def _mostly(sheet: Sheet, name: str, test: Callable[[str], object]) -> bool:
    sample = sheet.sample(name)
    return sum(bool(test(text)) for text in sample) > 0.7 * len(sample)


def _varies(sheet: Sheet, name: str) -> bool:
    return sum(map(bool, sheet.column(name).values)) > 1


def _determines(sheet: Sheet, name: str, other: str) -> bool:
    """Whether rows that agree in one column agree in another, blanks aside."""
    pairs = joined([sheet.column(name), sheet.column(other)], "\0").values
    firsts = [pair.partition("\0")[0] for pair in pairs if "" not in pair.split("\0")]
    return len(set(firsts)) == len(firsts)


def _numbers_rows(sheet: Sheet, name: str) -> bool:
    """Whether a column only numbers the rows."""
    head = sheet.text(name, np.arange(min(len(sheet), 50))).to_pylist()
    if len(head) < 10 or not all(text.isdecimal() for text in head):
        return False
    return bool((np.diff([int(text) for text in head]) == 1).all())
