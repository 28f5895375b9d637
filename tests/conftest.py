import os
from pathlib import Path

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("FILTRAX_DATA")
    if not folder:
        pytest.skip(
            "Set FILTRAX_DATA to the folder of public data; see docs/real-data.md."
        )
    return Path(folder)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Most tests are small, and spend their time in the compiler's optimiser."""
    wanted = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not wanted)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of compiled programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
