import os
from pathlib import Path

import jax
import matplotlib
import pytest

from filtrax._engine.cpu import native

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """The workers of one run share their kernels, and nothing else does."""
    base = tmp_path_factory.getbasetemp()
    is_worker = "PYTEST_XDIST_WORKER" in os.environ
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "FILTRAX_CACHE", str((base.parent if is_worker else base) / "kernels")
        )
        yield


@pytest.fixture
def patched_source(monkeypatch):
    """For a test that changes filtrax itself, which no stored kernel would show."""
    monkeypatch.setenv("FILTRAX_CACHE", "off")
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


@pytest.fixture
def compilations():
    """Grows with each program that LLVM or XLA compiles."""
    found = []

    def by_xla(event, duration, **details):
        if "backend_compile" in event:
            found.append(details.get("fun_name"))

    def by_llvm(*arguments):
        found.append("kernel")
        return compile_text(*arguments)

    compile_text = native.compile_text
    jax.monitoring.register_event_duration_secs_listener(by_xla)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "compile_text", by_llvm)
        yield found
    jax.monitoring.unregister_event_duration_listener(by_xla)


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
