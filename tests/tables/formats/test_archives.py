import gzip
import subprocess
import sys
import zipfile

import pytest
from numpy.testing import assert_array_equal

from posstend_jax.tables.formats import archives
from tests.tables.samples import EXPORTS, counts, workbook, zipped

TEXT = counts(1, 2, 3)
BOOK = workbook([("state", "year", "cases"), *(("Utah", 2001 + n, 1 + n) for n in range(3))])
PACKED = {
    "one table": zipped({"cases.csv": TEXT}),
    "no suffix": zipped({"cases": TEXT}),
    "with its papers": zipped(
        {"a/Data.csv": TEXT, "a/Info.pdf": "%PDF", "README.txt": "a", "__MACOSX/._Data.csv": "a"}
    ),
    "a workbook": zipped({"cases.xlsx": BOOK}),
    "a gzipped workbook": gzip.compress(BOOK),
}


@pytest.mark.parametrize("way", PACKED)
def test_an_archive_that_holds_one_table_is_read(read, way):
    assert_array_equal(read(PACKED[way]).counts, [[[1, 2, 3]]])


def test_an_archive_with_no_table_or_with_damage_is_refused(read):
    with pytest.raises(ValueError, match='no table, only "a.pdf" and "b.png"'):
        read(zipped({"a.pdf": "a", "b.png": "b"}))
    with pytest.raises(ValueError, match="fetch it again"):
        read(gzip.compress(TEXT.encode())[:-9])


def test_a_file_larger_than_is_held_at_first_is_read_whole(read, monkeypatch):
    monkeypatch.setattr(archives, "_HELD_BYTES", 10)
    assert_array_equal(read(gzip.compress(TEXT.encode())).counts, [[[1, 2, 3]]])


CAPPED = """
import re, resource, sys
from posstend_jax.tables import read_table

read_table(sys.argv[1])
size = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
spent = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2]))
resource.setrlimit(resource.RLIMIT_AS, (size + 400_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (spent + 15,) * 2)
for path in sys.argv[2:]:
    try:
        print(read_table(path).extent)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_files_past_the_limit_are_refused_under_caps_on_memory_and_time(write):
    filler = b"0" * 10_000_000
    paths = [write(gzip.compress(filler) * 500, "5gb.csv.gz")]
    for name, start in (("big.zip", zipped({})), ("big.xlsx", BOOK)):
        paths.append(write(start, name))
        with zipfile.ZipFile(paths[-1], "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("big.csv", filler * 11)
    paths.append(write(zipped({"inner.xlsx": paths[-1].read_bytes()}), "nested.zip"))
    command = [sys.executable, "-c", CAPPED, write(BOOK), *paths, EXPORTS / "far_cell.xlsx"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=EXPORTS.parents[2])
    assert done.returncode == 0, done.stderr
    *refusals, far = done.stdout.splitlines()
    assert len(refusals) == 4 and all("too large: it unpacks to more than" in r for r in refusals)
    assert far.startswith("3 locations")
