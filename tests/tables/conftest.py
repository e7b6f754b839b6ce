import warnings

import pytest

from posstend_jax.notices import PosstendWarning
from posstend_jax.tables import read_table


@pytest.fixture
def write(tmp_path):
    """Save text or bytes as a file, and return its path."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(write):
    """`read_table` on a file's contents or any source, with warnings left on the table."""

    def read(source, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PosstendWarning)
            return read_table(
                write(source) if isinstance(source, str | bytes) else source, **options
            )

    return read
