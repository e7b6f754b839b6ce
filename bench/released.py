"""Run a command on this checkout and on the first release, to compare their time and memory."""

import os
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

RELEASE = "0606b53"
CHECKOUT = Path(__file__).resolve().parents[1]
_TURN_SECONDS = 2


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


def _start(source: Path, arguments: Sequence[str], output: int) -> subprocess.Popen[str]:
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": str(CHECKOUT)}
    command = [sys.executable, *arguments]
    return subprocess.Popen(
        command, cwd=source, env=os.environ | settings, stdout=output, text=True
    )


def run_python(source: Path, *arguments: str) -> Run:
    """Python with no compilation cache, importing the package from `source`."""
    start = time.perf_counter()
    with _start(source, arguments, subprocess.PIPE) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"python {' '.join(arguments)} failed in {source}")
    return Run(time.perf_counter() - start, usage.ru_maxrss * 1024, output)


def seconds_in_turns(commands: Mapping[Path, Sequence[str]]) -> list[float]:
    """The time of `run_python` in each source, for runs that last minutes.

    The runs take turns, all but one paused, so that they meet the same drift in the machine's speed
    for as long as both last.
    """
    processes: dict[Path, subprocess.Popen[str]] = {}
    seconds, unfinished = dict.fromkeys(commands, 0.0), deque(commands)
    try:
        while unfinished:
            source, start = unfinished.popleft(), time.perf_counter()
            if source not in processes:
                processes[source] = _start(source, commands[source], subprocess.DEVNULL)
            processes[source].send_signal(signal.SIGCONT)
            try:
                if processes[source].wait(_TURN_SECONDS):
                    raise RuntimeError(f"python {' '.join(commands[source])} failed in {source}")
            except subprocess.TimeoutExpired:
                processes[source].send_signal(signal.SIGSTOP)
                unfinished.append(source)
            seconds[source] += time.perf_counter() - start
    finally:
        for process in processes.values():
            process.kill()
            process.wait()
    return list(seconds.values())
