"""Which of a file's first rows holds the names of its columns."""

from collections.abc import Sequence
from statistics import median_high

from posstend_jax.tables.column_names import role_of
from posstend_jax.tables.options import Options
from posstend_jax.tables.sheet import is_number
from posstend_jax.tables.times.spellings import period_headers

SAMPLE_ROWS = 400


def find_header(rows: Sequence[Sequence[str]], options: Options) -> int | None:
    """The index of the header: the row most like one above the first run of data."""
    cells = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    sizes = [len(row) for row in cells if len(row) > 1]
    if not sizes:
        return None
    least = max(2, (median_high(sizes) + 1) // 2)
    full = [index for index, row in enumerate(cells) if len(row) >= least]
    stated = {
        " ".join(name.casefold().split())
        for name in (*options.location, *options.category, *options.time, *options.count)
    }

    def likeness(index: int) -> tuple[int, int, int]:
        names = [cell for cell in cells[index] if len(cell) < 60]
        roles = {role_of(name) for name in names} - {None, "other"}
        named = sum(" ".join(name.casefold().split()) in stated for name in names)
        words = len(cells[index]) - len(_shape(rows[index]))
        return words + 2 * min(len(roles) + named, words), named, index

    shapes = [_shape(rows[index]) for index in full]
    for at, index in enumerate(full):
        # A title such as "Year, 2007" has a number too, but is not followed by its like.
        later = [bool(shapes[at] & shape) for shape in shapes[at + 1 : at + 3]]
        if not shapes[at] or (later and not later[0] and not (at and any(later))):
            continue
        if later and not later[0] and len(cells[full[at + 1]]) > len(cells[index]):
            continue
        widest = max((len(cells[above]) for above in full[:at]), default=0)
        if len(period_headers(cells[index])) >= 2 and len(cells[index]) > widest:
            return index
        if 2 * widest > len(cells[index]):
            return cells.index(cells[max(full[:at], key=likeness)])
        if widest == 0 and len(cells[index]) >= max(sizes):
            return None
    return max(
        (i for i, shape in zip(full, shapes, strict=True) if not shape), key=likeness, default=None
    )


def _shape(row: Sequence[str]) -> set[int]:
    """Where a row has numbers or dates."""
    return {
        position
        for position, cell in enumerate(row)
        if is_number(cell.strip()) or 2 * sum(map(str.isdigit, cell)) > len(cell.strip())
    }
