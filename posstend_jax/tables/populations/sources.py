"""Where the populations are: in a column, in a table of their own, or nowhere."""

import os
from pathlib import Path

from posstend_jax.tables.formats import load
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.rows.clutter import without_clutter
from posstend_jax.tables.sheet import Sheet, same_name
from posstend_jax.wording import quoted


def find_population(sheet: Sheet, options: Options, log: Log) -> str | bool | Sheet:
    """What `population` means: a column, a sheet, or whether to look for a column."""
    source = options.population
    if source is None or isinstance(source, bool):
        return source is not False
    if isinstance(source, str):
        if any(same_name(source, name) for name in sheet.arrays):
            return source
        if source.casefold() == "none":
            return False
    if isinstance(source, str | os.PathLike) and not Path(source).expanduser().exists():
        raise ValueError(
            f"--population {quoted(str(source))} is neither a file nor a column of {sheet.name}, "
            f"whose columns are {quoted(*sheet.arrays, most=40)}."
        )
    own = Options(encoding=options.encoding, location=options.location)
    try:
        return without_clutter(load(source, own, log, holds="population"), Log())
    except ValueError as error:
        if not any(flag in str(error) for flag in ("--sheet", "--header-line", "--separator")):
            raise
        raise ValueError(
            f"{error} That flag applies to the counts only, so save the populations as a plain "
            "table in a file of their own."
        ) from None
