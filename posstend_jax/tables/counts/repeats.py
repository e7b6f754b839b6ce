"""Rows that share a location, a category and a time."""

import numpy as np

from posstend_jax.tables.column_names import role_of
from posstend_jax.tables.columns.candidates import numeric
from posstend_jax.tables.columns.roles import Roles
from posstend_jax.tables.counts.cells import RowCells
from posstend_jax.tables.labels.sums import is_stratum
from posstend_jax.tables.labels.totals import is_total
from posstend_jax.tables.options import Options
from posstend_jax.tables.rows.sums import refuse_summed_total
from posstend_jax.tables.sheet import Sheet
from posstend_jax.wording import counted, quoted


def check_repeats(
    sheet: Sheet, roles: Roles, cells: RowCells, summed: bool, options: Options
) -> int:
    """How many rows repeat a key. Refuses them unless they can be `summed`."""
    repeats = cells.repeats
    if not repeats.any():
        return 0
    spare = roles.spare(sheet)
    if summed:
        for column in filter(is_stratum, map(sheet.column, () if options.keep_totals else spare)):
            for code, text in enumerate(column.values):
                if is_total(text) or text.casefold() == "all":
                    refuse_summed_total(column, code)
        return int(repeats.sum())
    keys, second = cells.keys(), int(repeats.argmax())
    pair = np.array([np.argmax(keys == keys[second]), second])
    key = [
        sheet.text(name, pair)[0].as_py() for name in roles.location + roles.category + roles.time
    ]
    figures = [name for name in numeric(sheet, spare) if role_of(name) in ("other", "count")]
    apart = [n for n in spare if n not in figures and len(set(sheet.text(n, pair).to_pylist())) > 1]
    hint = "Remove one"
    if apart:
        flag = {"location": "--location", "year": "--time"}.get(
            role_of(apart[0]) or "", "--category"
        )
        flag = "--category" if flag == "--time" and sheet.stacked else flag
        kept = "".join(f"{flag} {quoted(name)} " for name in getattr(roles, flag[2:]))
        hint = (
            f"They differ in {quoted(*apart)}: keep them apart with {kept}{flag} "
            f"{quoted(apart[0])}, pick one with --where"
        )
    raise ValueError(
        f"{', '.join(text or '(blank)' for text in key)} is repeated: on "
        f"{sheet.place(pair[0]).removesuffix(f' of {sheet.name}')} and {sheet.place(second)} "
        f"({counted(int(repeats.sum()), 'repeat')} in all). {hint}, or add them up with "
        "--sum-repeats."
    )
