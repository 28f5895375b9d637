"""A request that cannot fit in memory is refused, and no other is."""

import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax._checks import memory
from tests.helpers import KEY
from tests.models import walk


def test_extras_are_charged_only_for_what_is_returned():
    filter = fx.Particle(walk(), 2_000_000)
    shapes = jax.eval_shape(
        lambda ys: fx.run(filter, range(10_000), ys, key=KEY, extras=True).extras,
        np.zeros(10_000),
    )
    assert shapes["ess"].shape == (10_000,)


@pytest.mark.slow
def test_requests_too_large_for_a_jobs_memory_are_refused(monkeypatch):
    model = walk()
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    memory.capacity.cache_clear()
    try:
        filter = fx.Particle(model, 1_000_000)
        with pytest.raises(ValueError, match="GB of memory"):
            fx.monte_carlo(
                model, fx.Particle(model, 7_000_000), range(5), paths=4, key=KEY
            )
        with fx.engine("xla"), pytest.raises(ValueError, match="GB of memory"):
            fx.monte_carlo(model, filter, range(5), paths=512, key=KEY, block_size=512)
        with pytest.raises(ValueError, match="GB of memory"):
            fx.tune(
                filter,
                model,
                range(5000),
                where=lambda f: f.model.signal,
                key=KEY,
                paths=1,
            )
        assert fx.monte_carlo(
            model, fx.Kalman(model), range(5), paths=10**7, key=KEY
        ).paths
    finally:
        memory.capacity.cache_clear()


@pytest.mark.parametrize(
    "file", ["job/memory.max", "memory/job/step/memory.limit_in_bytes"]
)
def test_the_limit_of_any_control_group_above_the_process(tmp_path, file):
    for name, text in {
        "proc/self/cgroup": "0::/job/step\n",
        f"sys/fs/cgroup/{file}": "4096\n",
        "sys/fs/cgroup/memory.max": "max",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.control_group_limits(tmp_path)) == [4096]
