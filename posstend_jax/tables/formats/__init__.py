"""Each kind of source, read into a `Sheet`."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from posstend_jax.tables.formats.archives import unpack
from posstend_jax.tables.formats.corner import split_corner
from posstend_jax.tables.formats.delimited import read_delimited
from posstend_jax.tables.formats.encoding import as_utf8
from posstend_jax.tables.formats.frames import read_array, read_frame, read_parquet
from posstend_jax.tables.formats.satscan import looks_like_satscan, read_satscan
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.sheet import Sheet
from posstend_jax.wording import quoted


def load(source: Any, options: Options, log: Log, *, holds: str = "count") -> Sheet:
    """Read a path, DataFrame or DataArray that holds counts, or else populations.

    A file's format is told from its contents, not from its extension.
    """
    if isinstance(source, pd.Series):
        source = source.to_frame(holds)
    if isinstance(source, pd.DataFrame):
        return split_corner(read_frame(source, holds))
    if "xarray" in sys.modules and isinstance(source, sys.modules["xarray"].DataArray):
        return read_array(source, holds, options)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"Expected a path, a pandas DataFrame or an xarray DataArray, not a "
            f"{type(source).__name__}. For a plain array, call `detect`."
        )
    path = Path(source).expanduser()
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror or error}.") from None
    data, member = unpack(data, path.name, options.sheet)
    if member:
        log.notes.append(f"Read {quoted(member)} in {path.name}.")
        path = Path(member)
        if options.sheet in (member, path.name):
            options = replace(options, sheet=None)
    return split_corner(_read_file(data, path, options, log, holds))


def _read_file(data: bytes, path: Path, options: Options, log: Log, holds: str) -> Sheet:
    if data.startswith(b"PAR1"):
        return read_parquet(data, path.name)
    if data.startswith(b"PK\x03\x04"):
        from posstend_jax.tables.formats.excel import read_excel  # openpyxl is slow to import.

        return read_excel(data, path.name, options, log)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{path.name} is an old (.xls) or password-protected Excel file. "
            "Save it as .xlsx or CSV, without a password."
        )
    text, encoding = as_utf8(data, path.name, options.encoding, log)
    if not text or text.isspace():
        raise ValueError(f"{path.name} is empty.")
    if options.format == "satscan" or (not options.format and looks_like_satscan(text, path)):
        sheet = read_satscan(text, path.name, holds)
    else:
        sheet = read_delimited(text, path.name, options, log)
    sheet.details["encoding"] = encoding
    return sheet
