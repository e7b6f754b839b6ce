"""Times written as bare numbers, or as months and weeks with no year."""

import re
from datetime import date

import numpy as np

from posstend_jax.tables.column_names import role_of
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.sheet import Column
from posstend_jax.tables.times.calendars import CYCLES, Calendar
from posstend_jax.tables.times.spellings import (
    Spelling,
    bare,
    full_year,
    is_year,
    part_headers,
    part_of_year,
)
from posstend_jax.wording import quoted

_EXCEL_EPOCH = date(1899, 12, 30).toordinal()
_LONGEST_GAP_AT_2000 = 11


def read_integers(
    column: Column, numbers: list[int], options: Options, log: Log, satscan: bool
) -> list[Spelling]:
    """Years, 200736, 20070908, Excel's day numbers, or else plain indices."""
    middle, role = sorted(numbers)[len(numbers) // 2], role_of(column.name)
    if options.period == "index":
        return [Spelling("integer", (number,)) for number in numbers]
    if is_year(middle) and (role == "year" or min(numbers) > 1000 or len(numbers) < 200):
        for code, number in enumerate(numbers):
            if not is_year(number):
                raise ValueError(
                    f"{column.cite(code)} is not a year like the others. Mend it, or pass "
                    "--period index if the times are plain numbers."
                )
        return [Spelling("year", (number,)) for number in numbers]
    if is_year(middle // 100):
        return [
            Spelling("year", (n,)) if is_year(n) else Spelling("pair", divmod(n, 100))
            for n in numbers
        ]
    if is_year(middle // 10_000):
        return [Spelling("day", (n // 10_000, n // 100 % 100, n % 100)) for n in numbers]
    if role == "date" and all(15_000 < number < 70_000 for number in numbers):
        log.notes.append(f"The numbers in {quoted(column.name)} were read as Excel's dates.")
        days = (date.fromordinal(_EXCEL_EPOCH + number) for number in numbers)
        return [Spelling("day", (day.year, day.month, day.day)) for day in days]
    likely = satscan and not any(30 < number < 50 for number in numbers)
    two_digits = all(re.fullmatch(r"\d\d", bare(text)) for text in column.values)
    likely = (likely or role == "year") and _keep_order_as_years(numbers)
    if two_digits and (likely or options.period == "year"):
        log.notes.append(
            f"Times such as {column.values[0]} were read as years, here {full_year(numbers[0])}; "
            "--period index keeps them as plain numbers."
        )
        return [Spelling("year", (full_year(number),)) for number in numbers]
    return [Spelling("integer", (number,)) for number in past_new_year(numbers, role, log)]


def read_yearless(column: Column, log: Log) -> tuple[Calendar, np.ndarray] | None:
    """An index, if every value is a part of a year, such as "March" or "Week 7", with no year."""
    parts = part_headers(column.values) if part_of_year(column.values[0]) else {}
    if len(parts) < len(column.values):
        return None
    kind = parts[column.values[0]][0]
    numbers = past_new_year([number for _, number in parts.values()], kind, log)
    log.notes.append(
        f"The {kind}s have no year, so they were numbered from {min(numbers)} to {max(numbers)}."
    )
    return Calendar("index", cycle=CYCLES.get(kind)), np.array(numbers)


def past_new_year(numbers: list[int], kind: str | None, log: Log) -> list[int]:
    """Weeks or months that come in a season's order, such as 51, 52, 1, 2, numbered onwards."""
    length = max(52, *numbers) if kind == "week" else CYCLES.get(kind or "", 0)
    steps = np.diff(numbers)
    wraps = len(numbers) > 2 and (steps < 0).sum() == 1 and numbers[-1] < numbers[0]
    if not wraps or not 1 <= min(numbers) < max(numbers) <= length <= 53:
        return numbers
    if steps.min() + length > max(steps.max(), 1):  # Too long a gap: the rows are just unsorted.
        return numbers
    log.notes.append(f"The {kind}s run past New Year, so {kind} 1 is number {length + 1}.")
    return [number + length * (number < numbers[0]) for number in numbers]


def _keep_order_as_years(numbers: list[int]) -> bool:
    """Whether two-digit numbers lie within one century as years, or else run on through 2000."""
    early, late = [n for n in numbers if n < 50], [n for n in numbers if n >= 50]
    if not early or not late:
        return True
    return min(early) + 100 - max(late) < min(min(late) - max(early), _LONGEST_GAP_AT_2000)
