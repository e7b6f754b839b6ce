"""Known outbreaks, which are judged but not learned from: from words or a file to a mask."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from posstend_jax.tables.column_names import TIME_ROLES, role_of, words_of
from posstend_jax.tables.labels.matching import match_key
from posstend_jax.tables.options import Log
from posstend_jax.tables.places.side_files import side_table, text_lines
from posstend_jax.tables.sheet import Sheet
from posstend_jax.tables.table import Table
from posstend_jax.tables.times.positions import period_positions
from posstend_jax.tables.times.spellings import spelling
from posstend_jax.wording import counted, listed, quoted

_RANGE = re.compile(r"\s*\.\.\s*|\s+to\s+")
_FORMS = (
    "Write a period, a range such as 2020-03..2020-06, either of them after a place as in "
    "Utah=2007, or the name of a file."
)


class _Outbreak(NamedTuple):
    """As it was written. A blank place or category is all of them, and a blank end is open."""

    place: str
    category: str
    first: str
    last: str
    origin: str


def read_exclusions(
    exclude: Any, table: Table, log: Log
) -> Bool[np.ndarray, "location category time"]:
    """The cells that `exclude` names, in any of the forms that `detect_table` documents."""
    single = isinstance(exclude, str | os.PathLike | pd.DataFrame) or not np.iterable(exclude)
    items: Any = [exclude] if single else exclude
    if not single and np.asarray(next(iter(items), "")).dtype == bool:
        return _broadcast(exclude, table)
    mask, labels, spans = np.zeros(table.counts.shape, bool), _Labels(table), []
    for item in items:
        # A standing list may reach beyond this table, but what was typed for it should not.
        listing = isinstance(item, os.PathLike | pd.DataFrame) or os.path.isfile(str(item))
        outbreaks = list(_listed(item, log)) if listing else [_typed(str(item), "--exclude")]
        faults = []
        for outbreak in outbreaks:
            try:
                periods = _periods(outbreak, table)
                locations, category = labels.series(outbreak)
            except LookupError as error:
                faults.append(str(error))
                continue
            mask[locations, category, periods] = True
            when = " to ".join(dict.fromkeys(table.times[periods][i] for i in (0, -1)))
            spans.append(f"{quoted(outbreak.place)} in {when}" if outbreak.place else when)
        if len(faults) == len(outbreaks):
            raise ValueError(faults[0] if faults else f"{item} lists nothing to exclude. {_FORMS}")
        if faults:
            log.warnings.append(
                f"{counted(len(faults), 'exclusion')} matched no cell. {' '.join(faults[:3])}"
            )
    if spans:
        log.notes.append(
            f"Excluded {counted(int(mask.sum()), 'cell')}, which are judged but not learned from: "
            f"{listed(spans)}."
        )
    return mask


def _broadcast(exclude: Any, table: Table) -> np.ndarray:
    try:
        return np.broadcast_to(exclude, table.counts.shape)
    except ValueError:
        raise ValueError(
            f"exclude has shape {np.shape(exclude)}, which does not broadcast against the table's "
            f"{table.counts.shape}. Name the periods instead, as in exclude='2020..2021'."
        ) from None


def _typed(text: str, origin: str) -> _Outbreak:
    place, _, when = (part.strip() for part in text.rpartition("="))
    first, last = _ends(when)
    if not (first or last) or not all(spelling(end) for end in (first, last) if end):
        raise ValueError(f"{origin} has {quoted(text)}, which is no period and no file. {_FORMS}")
    return _Outbreak(place, "", first, last, origin)


def _ends(when: str) -> tuple[str, str]:
    """The two ends of a range, or a period twice."""
    if years := re.fullmatch(r"(\d{4})[-–](\d{4})", when):
        return years[1], years[2]
    ends = _RANGE.split(when, maxsplit=1)
    return ends[0], ends[-1]


def _listed(source: Any, log: Log) -> Iterator[_Outbreak]:
    """The rows of a table, or the lines of a file that are each written as for the flag."""
    lines = {number: line for number, line in text_lines(source).items() if line[0] != "#"}
    top = next(iter(lines.values()), "")
    headed = not re.search(r"\d", top)
    if not lines or (headed and re.search(r"[,;|\t]", top)):
        yield from _rows(side_table(source, "exclusions", log))
        return
    for number, line in list(lines.items())[headed:]:
        yield _typed(line, f"Line {number} of {Path(source).name}")


def _rows(sheet: Sheet) -> Iterator[_Outbreak]:
    def column(*words: str, roles: tuple[str, ...] = ()) -> list[str]:
        """The one column with such a word, or else such a role; blanks if there is none."""
        names = [name for name in sheet.arrays if words_of(name)[:1] in ([w] for w in words)]
        names = names or [name for name in sheet.arrays if role_of(name) in roles]
        if len(names) > 1:
            raise ValueError(
                f"Cannot tell which of {quoted(*names)} in {sheet.name} is the {words[0]}. "
                f"Give it one column named {quoted(words[0])}."
            )
        used.update(names)
        return sheet.text(names[0], np.arange(len(sheet))).to_pylist() if names else blank

    used, blank = set(), [""] * len(sheet)
    places = column("location", "locations", roles=("location",))
    categories = column("category", roles=("category",))
    starts, ends = column("start", "from"), column("end", "to", "until")
    if starts is blank and ends is blank:
        starts, ends = zip(*map(_ends, column("time", roles=TIME_ROLES)), strict=True)
    elif starts is blank or ends is blank:
        starts = ends = ends if starts is blank else starts
    if places is blank and (others := [name for name in sheet.arrays if name not in used]):
        raise ValueError(
            f"Cannot tell whether {quoted(*others)} in {sheet.name} names places. Add a column "
            'named "location", which is left empty to exclude a period everywhere.'
        )
    for row, (place, category, *times) in enumerate(
        zip(places, categories, starts, ends, strict=True)
    ):
        origin = sheet.place(row)[0].upper() + sheet.place(row)[1:]
        if not any(times):
            raise ValueError(f'{origin} has no period. Give it a "time", or "start" and "end".')
        first, last = (re.sub(r"[ T]00:00:00.*", "", time) for time in times)
        yield _Outbreak(place, category, first, last, origin)


def _periods(outbreak: _Outbreak, table: Table) -> slice:
    size, origin = len(table.times), outbreak.origin
    flag = origin if origin.startswith("--") else f"{origin}: its time"
    first = period_positions(table, outbreak.first, flag)[0] if outbreak.first else -np.inf
    last = period_positions(table, outbreak.last, flag)[1] if outbreak.last else np.inf
    written = quoted("..".join(dict.fromkeys((outbreak.first, outbreak.last))))
    if first > last:
        raise ValueError(f"{origin} has {written}, which ends before it starts. Swap the two.")
    if last < 0 or first >= size:
        extent = f"{table.times[0]} to {table.times[-1]}"
        raise LookupError(f"{origin} has {written}, but the table runs from {extent}.")
    return slice(int(max(first, 0)), int(min(last + 1, size)))


class _Labels:
    """Finds a table's series by name, whatever the case, accents and leading zeros."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.locations, self.categories = (
            {key(label): index for key in (match_key, str) for index, label in enumerate(labels)}
            for labels in (table.locations, table.categories)
        )

    def series(self, outbreak: _Outbreak) -> tuple[list[int] | slice, int | slice]:
        """A place is a location; several, as in events.csv; "location, category"; or a category."""
        place, category = outbreak.place, outbreak.category
        readings = (
            [([place], category), (place.split("; "), category)] if place else [([], category)]
        )
        if place and not category:
            cuts = [comma.start() for comma in re.finditer(",", place)]
            readings += [*(([place[:cut]], place[cut + 1 :]) for cut in cuts), ([], place)]
        for names, kind in readings:
            locations = [_index(self.locations, name) for name in names]
            index = _index(self.categories, kind) if kind else slice(None)
            if -1 not in locations and index != -1:
                return locations or slice(None), index
        if category and _index(self.categories, category) < 0:
            name, what, example = category, "category", self.table.categories[0]
        else:
            name, what, example = place, "location", self.table.locations[0]
        raise LookupError(
            f"{outbreak.origin} names {quoted(name)}, but the table has no such {what}. Spell it "
            f"as the counts do, like {quoted(example)}."
        )


def _index(labels: dict[str, int], name: str) -> int:
    return labels.get(name, labels.get(match_key(name), -1))
