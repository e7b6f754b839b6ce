import os
import subprocess
import sys

import pytest

from posstend_jax.cli import cache

COMPILE = """
from posstend_jax.cli.cache import use_compilation_cache
use_compilation_cache()
import jax
jax.jit(lambda x: 2 * x)(1.0)
"""


@pytest.mark.parametrize(("mode", "kept"), [(0o700, True), (0o777, False)])
def test_compiled_code_is_kept_only_where_others_cannot_write(tmp_path, mode, kept):
    (folder := tmp_path / "posstend").mkdir()
    folder.chmod(mode)
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    subprocess.run([sys.executable, "-c", COMPILE], env=environment, check=True)
    assert any(folder.glob("*-cache")) == kept


def test_the_oldest_entries_go_when_the_cache_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_CACHE_BYTES", 25)
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(b"0123456789")
        os.utime(tmp_path / name, (0, 100 - age))
    cache._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}
