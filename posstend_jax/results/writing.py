"""A result's files, written quickly and all or none."""

import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from posstend_jax.results.labelled import TableDetection
from posstend_jax.results.staging import staging
from posstend_jax.tables.sheet import pc

Writer = Callable[[BinaryIO], object]

TABLES = ("events", "cells", "hotspots", "chart", "shifts", "nowcast")
FILES = (*(f"{name}.csv" for name in TABLES), "report.html", "summary.json")

_BLOCK_ROWS = 200_000
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# Seven digits are plenty for these, and halve the file. A p-value needs the range of a double.
_SINGLE = ("expected", "score", "evidence", "ratio", "share", "nowcast", "lower", "upper")
_OPTIONAL = ("first_alarm", "caution")


def json_writer(record: Any) -> Writer:
    """For plain JSON values."""
    text = json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    return lambda file: file.write(text.encode(errors="replace"))


def result_writers(result: TableDetection, page: str) -> dict[str, Writer]:
    """For the CSV files, the page and `summary.json`."""
    writers: dict[str, Writer] = {
        f"{name}.csv": lambda file, name=name: write_csv(getattr(result, name), file)
        for name in TABLES
    }
    writers["report.html"] = lambda file: file.write(page.encode(errors="replace"))
    return writers | {"summary.json": json_writer(result.summary)}


def write_results(result: TableDetection, folder: Path, page: str) -> None:
    """Write those files."""
    write_together(folder, result_writers(result, page))


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, a folder that cannot take the files. Creates nothing."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is not a folder. Give --out a folder, old or new.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"You may not write in {nearest}. Give --out another folder.")
    for target in (folder / name for name in names):
        if target.is_dir():
            raise ValueError(f"{target} is a folder, where a result goes. Choose another --out.")
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise ValueError(f"The results would overwrite {target}. Choose another --out.")
        if target.is_file() and os.access(target, os.W_OK):
            with _naming_locked(target), open(target, "r+b"):
                pass


def write_together(folder: Path, writers: Mapping[str, Writer]) -> None:
    """Write every file aside, then move each into place; on any failure, put the old ones back."""
    check_folder(folder, writers)
    folder.mkdir(parents=True, exist_ok=True)
    with staging(folder) as (aside, stop_if_told):
        for name, write in writers.items():
            with open(aside / name, "wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            stop_if_told()
            if (folder / name).exists():
                shutil.copymode(folder / name, aside / name)
                with _naming_locked(folder / name):
                    _keep(folder / name, aside / f"{name}.old")
        try:
            for name in writers:
                with _naming_locked(folder / name):
                    os.replace(aside / name, folder / name)
        except BaseException:
            for name in (name for name in writers if not (aside / name).exists()):
                if (aside / f"{name}.old").exists():
                    os.replace(aside / f"{name}.old", folder / name)
                else:
                    (folder / name).unlink()
            raise


def write_csv(frame: pd.DataFrame, file: BinaryIO) -> None:
    """Write UTF-8 CSV: booleans in lower case, NaN empty, and no label that runs as a formula."""
    file.write((",".join(frame.columns) + "\n").encode())
    for start in range(0, len(frame), _BLOCK_ROWS):
        block = frame.iloc[start : start + _BLOCK_ROWS]
        fields = [_fields(str(name), column) for name, column in block.items()]
        fields[-1] = pc.binary_join_element_wise(fields[-1], "", "\n")
        lines = pc.binary_join_element_wise(*fields, ",")
        file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])


def _fields(name: str, column: pd.Series) -> Any:
    if column.dtype.kind in "bfiu":
        values = column.to_numpy(np.float32 if name in _SINGLE else None)
        if name in ("count", "observed") and (np.nan_to_num(values) % 1 == 0).all():
            array = pa.array(values, from_pandas=True).cast(pa.int64())
        else:
            array = pa.array(values, from_pandas=True)
        return array.cast(pa.string()).fill_null("")
    codes, labels = pd.factorize(column.fillna("") if name in _OPTIONAL else column)
    return pa.array([_as_field(label) for label in labels], pa.string()).take(codes)


def _as_field(label: str) -> str:
    if _FORMULA.match(label) and not re.fullmatch(r"-\d+", label):
        label = "'" + label
    # Quoting semicolons and tabs keeps a label whole where a spreadsheet splits on those too.
    return '"' + label.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', label) else label


@contextmanager
def _naming_locked(path: Path) -> Iterator[None]:
    """Windows lets no one replace a file that Excel has open."""
    try:
        yield
    except PermissionError:
        raise PermissionError(
            f"Cannot replace {path}. If it is open in Excel or another program, close it and run "
            "again, or choose another --out. The earlier results are unchanged."
        ) from None


def _keep(path: Path, copy: Path) -> None:
    try:
        os.link(path, copy)
    except OSError:  # Not every file system has hard links.
        shutil.copy2(path, copy)
