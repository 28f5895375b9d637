"""How long machine code stays loaded, and how a compiled program finds it."""

import gc
import subprocess
import sys

import jax
import pytest

import filtrax as fx
from filtrax._engine.cpu import launch
from tests.helpers import KEY
from tests.models import walk


def test_code_is_freed_once_jax_forgets_it(built):
    def draw(rows):
        before = set(launch._LOADED)
        jax.jit(lambda key: fx.simulate(walk(), range(rows), key=key).xs)(KEY).item(0)
        return set(launch._LOADED) - before

    first = draw(17)
    jax.clear_caches()
    gc.collect()
    draw(19)
    assert first and first.isdisjoint(launch._LOADED)


CACHED = """
import sys, jax, filtrax as fx
from tests.models import walk
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
total = jax.jit(lambda key: fx.simulate(walk(), range(5), key=key, paths=3).xs.sum())
print(total(jax.random.key(0)))
"""


@pytest.mark.slow
def test_a_program_from_the_persistent_cache_finds_its_kernel(tmp_path):
    def run():
        printed = subprocess.check_output([sys.executable, "-c", CACHED, tmp_path])
        return float(printed), sorted(tmp_path.iterdir())

    assert (first := run()) == run() and first[1]
