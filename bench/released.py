"""Run a command on this checkout and on the first release, to compare their time and memory."""

import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

RELEASE = "0606b53"
CHECKOUT = Path(__file__).resolve().parents[1]


class Run(NamedTuple):
    """A finished process."""

    seconds: float
    peak_bytes: int
    output: str


@contextmanager
def released_source() -> Iterator[Path]:
    """A folder that holds the release's package, from git."""
    command = ["git", "archive", RELEASE, "posstend_jax"]
    archive = subprocess.run(command, cwd=CHECKOUT, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def run_python(source: Path, *arguments: str) -> Run:
    """Python with no compilation cache, importing the package from `source`."""
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": str(CHECKOUT)}
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=source,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"python {' '.join(arguments)} failed in {source}")
    return Run(time.perf_counter() - start, usage.ru_maxrss * 1024, output)
