import ast
import subprocess
import sys
from pathlib import Path

import pytest

import posstend_jax as ps

PACKAGE = Path(ps.__file__).parent
ALLOWED = {"posstend_jax", "jax", "jaxtyping", "numpy", "scipy", "optax", *sys.stdlib_module_names}


@pytest.mark.parametrize(
    "layer", ["tensor", "decomposition", "charts", "simulation", "methods", "detection", "study"]
)
def test_the_array_core_imports_only_array_libraries(layer):
    imported = set()
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    packages = {name.split(".")[0] for name in imported}
    assert "jaxtyping" in packages and packages <= ALLOWED


def test_every_export_loads_and_is_in_the_reference():
    reference = (PACKAGE.parent / "docs" / "api.md").read_text()
    for name in ps.__all__:
        assert getattr(ps, name).__doc__ and f"`{name}" in reference, name


def test_importing_loads_nothing_heavy_and_sets_no_jax_flag():
    program = (
        "import sys, posstend_jax as ps; assert not {'jax', 'pandas'} & set(sys.modules);"
        "import jax; before = dict(jax.config.values); ps.detect, ps.decompose, ps.tune;"
        "assert before.items() <= jax.config.values.items() and 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
