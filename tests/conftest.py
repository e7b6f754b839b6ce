import os
import sys
from pathlib import Path

import jax
import pytest

from tests.shapes import check_shapes_on_import

check_shapes_on_import()

# All workers and their subprocesses share compiled code, which also keeps the command out of the
# user's own cache. It lasts with the environment; each key holds its program and JAX's version.
for name, value in {
    "jax_compilation_cache_dir": str(Path(sys.prefix) / "compiled-by-tests"),
    "jax_persistent_cache_min_compile_time_secs": 0,
}.items():
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)
# Compiling is half of the suite's time, so XLA optimises less. The examples run with its defaults.
FLAGS = ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes=true"]
FLAGS += ["--xla_cpu_parallel_codegen_split_count=1"]
FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join(FLAGS)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"shared_data", "browser"} & set(getattr(item, "fixturenames", ())):
            item.add_marker("outside")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real tables, which is kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        message = "the real tables are not in ../shared/data"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(message)
    return folder


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests whose programs take far longer to optimise than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module")
def quick_calibration():
    """For tests that are not about the last few percent of the adaptive method's limit."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("posstend_jax.methods.adaptive.calibration._ALARMS", 120)
        yield
