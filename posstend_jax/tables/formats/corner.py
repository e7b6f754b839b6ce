r"""A corner cell that names both axes of a cross-table, as Eurostat's "sex,unit,geo\time" does."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from posstend_jax.tables.column_names import TIME_ROLES, role_of
from posstend_jax.tables.sheet import Column, Sheet, is_prose


def split_corner(sheet: Sheet) -> Sheet:
    """Name the axes from the corner, and give each label that it packs a column of its own."""
    corner = next((name for name in sheet.arrays if name.count("\\") == 1), "")
    down, _, across = (part.strip() for part in corner.partition("\\"))
    names = [name.strip() for name in down.split(",")]
    before = list(sheet.arrays)[: list(sheet.arrays).index(corner)] if corner else []
    timed = any(role_of(name) in TIME_ROLES for name in (*before, *names, across))
    if not timed or not all((*names, across)) or not sheet.arrays.keys().isdisjoint(names):
        return sheet
    parts = (
        [sheet.arrays[corner]]
        if len(names) == 1
        else _unpacked_labels(sheet.column(corner), len(names))
    )
    arrays = {name: sheet.arrays[name] for name in before} | dict(zip(names, parts, strict=True))
    stubs = len(arrays)
    arrays |= {name: array for name, array in sheet.arrays.items() if name != corner}
    return replace(sheet, arrays=arrays, across=across, stubs=stubs)


def _unpacked_labels(column: Column, size: int) -> list[pa.Array]:
    labels = []
    for code, text in enumerate(column.values):
        parts = text.split(",")
        if len(parts) != size:
            if text and not is_prose(text):
                raise ValueError(f"{column.cite(code)} does not hold {size} labels. Mend it.")
            parts = [text, *[""] * (size - 1)]
        labels.append(parts)
    codes = np.asarray(column.codes)
    return [pa.array(part, pa.string()).take(codes) for part in zip(*labels, strict=True)]
