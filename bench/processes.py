"""Python in a process of its own, for work that needs a cold start or its own peak of memory."""

import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

CHECKOUT = Path(__file__).resolve().parents[1]

Result = TypeVar("Result")


def run_python(*arguments: str) -> str:
    """What it prints, with no compilation cache and the package of this checkout."""
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": str(CHECKOUT)}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=CHECKOUT, env=os.environ | settings, text=True)


def apart(function: Callable[..., Result], *arguments: Any) -> Result:
    """In a process of its own, whose memory is then its alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
