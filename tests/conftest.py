import os
from pathlib import Path

import jax
import pytest

from tests.shapes import check_shapes_on_import

check_shapes_on_import()

# The command keeps compiled code in the user's cache, which tests must leave alone.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real tables, which is kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        message = "the real tables are not in ../shared/data"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(message)
    return folder


@pytest.fixture(scope="module")
def quick_calibration():
    """For tests that are not about the last few percent of the adaptive method's limit."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("posstend_jax.methods.adaptive.calibration._ALARMS", 120)
        yield
