"""From a table to a folder of results and a printed answer: shared by `detect` and `demo`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from posstend_jax.cli.answer import print_answer, print_reading
from posstend_jax.cli.cache import use_compilation_cache
from posstend_jax.cli.flag_names import with_flag_names
from posstend_jax.cli.terminal import make_console, printable, progress_bar, refusing
from posstend_jax.notices import PosstendWarning
from posstend_jax.report import render_report
from posstend_jax.report.outlines import GeoJSON, joined_map
from posstend_jax.results import TableDetection, detect_table
from posstend_jax.results.from_table import with_baseline
from posstend_jax.results.writing import FILES, check_folder, write_results
from posstend_jax.tables import Table
from posstend_jax.wording import quoted


def run_detection(
    table: Table,
    out: Path,
    *,
    baseline_end: str | None = None,
    geojson: GeoJSON | None = None,
    geojson_field: str | None = None,
    **options: Any,
) -> TableDetection:
    """Detect with a progress bar, write the results into `out`, and print the answer.

    Args:
        table: The counts.
        out: The folder for the results; only their own files in it are replaced.
        baseline_end: The label of the baseline's last period, or None to choose one.
        geojson: For the page's map, as `render_report` takes it.
        geojson_field: The id or property of its features that names the locations.
        **options: Those of `detect`.

    Raises:
        Refusal: For bad input, which ends the command with status 2.
    """
    console = make_console()
    with refusing(), warnings.catch_warnings():
        warnings.simplefilter("ignore", PosstendWarning)  # They are printed with the answer.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        check_folder(out, FILES)
        table, geojson = _with_map(table, geojson, geojson_field)
        table, baseline = with_baseline(table, baseline_end)
        print_reading(console, table)
        with progress_bar("Detecting") as progress:
            use_compilation_cache()
            end = table.times[baseline - 1]
            result = detect_table(table, baseline_end=end, progress=progress, **options)
        said = tuple(map(with_flag_names, result.detection.warnings))
        result = replace(result, detection=replace(result.detection, warnings=said))
        with progress_bar("Writing"):
            write_results(result, out, render_report(result, geojson=geojson))
    print_answer(console, result)
    device = result.summary["device"]
    console.print(printable(f"Ran on {device}. Results are in {out}; open {out / 'report.html'}"))
    return result


def _with_map(
    table: Table, geojson: GeoJSON | None, field: str | None
) -> tuple[Table, GeoJSON | None]:
    """Join the map before the wait, so that a bad one is refused, and note how it was joined."""
    if geojson is None:
        if field is not None:
            raise ValueError("--geojson-field needs a map: give --geojson too.")
        return table, None
    geojson, join = joined_map(table.locations, geojson, field)
    note = f"The map was joined on its field {quoted(join.field)}; --geojson-field changes that."
    warned = (*table.warnings, join.warning) if join.warning else table.warnings
    return replace(table, notes=(*table.notes, note), warnings=warned), geojson
