import jax
import pytest


@pytest.fixture(scope="module")
def quick_compilation():
    """For tiny tensors, where optimising the machine code takes far longer than running it."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
