"""The spellings of one date, week, month, quarter or year."""

import calendar
import re
from collections.abc import Iterable
from datetime import date
from typing import NamedTuple

_MONTHS = (
    "january januar janvier enero jänner",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_ANNOTATION = re.compile(
    r"\s*(\([^()]*\)|\[[^\[\]]*\]|[*^†‡§¶#¹²³⁰⁴-⁹]+|(?<=\d{4}) ?(p|r|provisional|preliminary))$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)(day|s|sday|nesday|rs|rsday|urday)?\.?,? ")
_YEAR, _PART, _GAP = r"(?P<year>\d{4})", r"(?P<part>\d{1,2})", r"[-/._, ]*"
_WEEK = r"(?:w|wk|week|kw|ew|cw|se|s)"
_PERIODS = [
    (kind, re.compile(pattern))
    for kind, pattern in (
        ("week", _YEAR + _GAP + _WEEK + _GAP + _PART),
        ("week", _WEEK + _GAP + _PART + r"(?:[-/._, ]+| of )" + _YEAR),
        ("quarter", _YEAR + _GAP + r"(?:q|quarter) ?" + _PART),
        ("quarter", r"(?:q|quarter) ?" + _PART + _GAP + _YEAR),
        ("month", _YEAR + _GAP + "m" + _PART),
        ("pair", _YEAR + r"[-/._ ]" + _PART),
        ("pair", _PART + r"[-/. ]" + _YEAR),
    )
]


class Spelling(NamedTuple):
    """What a text says, before the rest of its column settles what it leaves open.

    Attributes:
        kind: "day", "week", "month", "quarter" or "year"; or an open one: "integer", "pair"
            (a year with a month or a week) or "triple" (a date whose order is not evident).
        numbers: From the year down; for a triple, as written.
    """

    kind: str
    numbers: tuple[int, ...]


def bare(text: str) -> str:
    """Text in lower case, without a trailing annotation such as "(provisional)" or "*"."""
    text = re.sub("[‐‑‒–—−]", "-", " ".join(text.casefold().split())).removeprefix("'")
    while (shorter := _ANNOTATION.sub("", text)) != text:
        text = shorter
    return text


def spelling(text: str) -> Spelling | None:
    """Read a time, or return None."""
    text = _WEEKDAY.sub("", bare(text))
    if whole := re.fullmatch(r"(?:fy ?)?(-?\d{1,15})(?:[.,]0+)?|([12]),(\d{3})", text):
        return Spelling("integer", (int(whole[1] or whole[2] + whole[3]),))
    if (span := re.fullmatch(r"(\d{4}) ?[-/] ?(\d{4})", text)) and int(span[2]) == int(span[1]) + 1:
        return Spelling("pair", (int(span[1]), int(span[2]) % 100))
    for kind, pattern in _PERIODS:
        if found := pattern.fullmatch(text):
            return Spelling(kind, (int(found["year"]), int(found["part"])))
    if found := re.fullmatch(r"(\d{4})[-/. 年] ?(\d\d?)[-/. 月] ?(\d\d?)[.日]?", text):
        return Spelling("day", tuple(map(int, found.groups())))
    if found := re.fullmatch(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)\.?", text):
        return Spelling("triple", tuple(map(int, found.groups())))
    return _with_month_name(text)


def month_number(word: str) -> int | None:
    """The month that a name, or its first three letters or more, stands for."""
    word = word.rstrip(".")
    months = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 else None


def full_year(year: int) -> int:
    """A year of two digits, taken to lie from 1950 to 2049."""
    return year if year >= 100 else year + (2000 if year < 50 else 1900)


def day_number(year: int, month: int, day: int) -> int | None:
    """A date's ordinal, or None when there is no such date."""
    exists = 1 <= year <= 9999 and 1 <= month <= 12
    if exists and 1 <= day <= calendar.monthrange(year, month)[1]:
        return date(year, month, day).toordinal()
    return None


def is_year(number: int) -> bool:
    """Whether a number on its own should be taken for a year."""
    return 1800 <= number <= 2200


def period_headers(names: Iterable[str]) -> dict[str, str]:
    """The column names that are periods, such as "2007" or "POPESTIMATE2010", with the period."""
    periods = {}
    for name in names:
        text = re.sub(r"(?i)^(x|y|yr|year|pop|population|popestimate)[ _]?(?=\d{4}$)", "", name)
        text = text.removesuffix(" 00:00:00")
        found = spelling(text)
        if found and (found.kind != "integer" or is_year(found.numbers[0])):
            periods[name] = text
    return periods


def _with_month_name(text: str) -> Spelling | None:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b", " ", text)
    words, digits = re.findall(r"[^\W\d]+", text), re.findall(r"\d+", text)
    month = month_number(words[0]) if len(words) == 1 else None
    if month is None or not 1 <= len(digits) <= 2:
        return None
    if len(digits[0]) == 4:
        digits.reverse()
    if len(digits[-1]) not in (2, 4):
        return None
    year = full_year(int(digits[-1]))
    if len(digits) == 1:  # "12-Sep" is how a spreadsheet shows a date without its year.
        return None if re.match(r"\d\d\D", text) else Spelling("month", (year, month))
    return Spelling("day", (year, month, int(digits[0])))
