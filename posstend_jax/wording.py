"""Numbers and lists as they are written in sentences."""

import re
from collections.abc import Iterable


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun: "1 row", "2,500 rows"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def amount(value: float) -> str:
    """A count or an expected count, to the precision that a reader wants."""
    if not value < 100 or value == round(value):
        return f"{value:,.0f}"
    return f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def multiple(ratio: float) -> str:
    """Observed over expected: "1.25", or "68"."""
    return f"{ratio:,.{2 if ratio < 10 else 0}f}"


def in_period(when: str, unit: str) -> str:
    """A period or a list of them: "in 2026", "on 2026-12-17", "in the week of 2026-12-14"."""
    dates = len(re.findall(r"\d{4}-\d\d-\d\d", when))
    if not dates:
        return f"in {when}"
    return f"on {when}" if unit == "day" else f"in the {unit}{'s' * (dates > 1)} of {when}"


def listed(items: Iterable[str], most: int = 5, separator: str = ", ") -> str:
    """Such as "a, b and c", or "a, b and 7 more"."""
    shown = list(items)
    if len(shown) > most:
        shown[most:] = [f"{len(shown) - most:,} more"]
    return " and ".join(filter(None, [separator.join(shown[:-1]), *shown[-1:]]))


def quoted(*texts: str, most: int = 5) -> str:
    """A list of the user's own words, each in quotes and cut to a readable length."""
    return listed((f'"{text if len(text) <= 120 else text[:117] + "..."}"' for text in texts), most)
