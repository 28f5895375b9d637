"""Fixtures that the tests of the engine share."""

import pytest


@pytest.fixture
def built(patched_source, compilations):
    """How many kernels have been compiled."""
    patched_source.delenv("FILTRAX_ENGINE", raising=False)
    return lambda: compilations.count("kernel")
