"""A small file or frame that goes with the counts. It may be a table, or lines with no header."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from posstend_jax.tables.formats import load
from posstend_jax.tables.formats.encoding import as_utf8
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.rows.clutter import without_clutter
from posstend_jax.tables.sheet import Sheet

# How Parquet, zip and Excel, old Excel and gzip files begin.
_NOT_TEXT = (b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")


def text_lines(source: Any) -> dict[int, str]:
    """The lines of a text file that are not blank, by number; none for any other source."""
    if not isinstance(source, str | os.PathLike):
        return {}
    path = Path(source).expanduser()
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror or error}.") from None
    if data.startswith(_NOT_TEXT):
        return {}
    lines = as_utf8(data, path.name, None, Log())[0].decode().split("\n")
    return {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}


def side_table(source: Any, holds: str, log: Log) -> Sheet:
    """A file or a DataFrame with named columns. `holds` says of what, for messages."""
    try:
        sheet = load(source, Options(format="text"), log)
    except ValueError as error:
        # The advice names flags that apply to the counts alone.
        fault = re.sub(r"(?<=\.) [^.]*--[a-z].*", "", str(error))
        raise ValueError(f"{fault} Give the {holds} as a plain table with a header.") from None
    if isinstance(source, pd.DataFrame):
        return replace(sheet, name=f"the DataFrame of {holds}")
    return without_clutter(sheet, Log())
