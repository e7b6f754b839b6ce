"""The Python examples of the manual of release 0.1.0, a file for each page, run unchanged."""

import subprocess
import sys
from pathlib import Path

import pytest

PAGES = sorted(Path(__file__).with_name("released_manual").glob("*.txt"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path):
    done = subprocess.run([sys.executable, page], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
