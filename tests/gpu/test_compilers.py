"""What NVIDIA's assembler and XLA's GPU compiler say. Select these with `pytest -m cuda`.

`experiments/benchmarks/a100.py` says what to install.
"""

import functools
import re

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import filtrax as fx
from experiments.benchmarks import a100

pytestmark = [pytest.mark.cuda, pytest.mark.optimised, pytest.mark.usefixtures("float32")]
NOISE = np.float32(1)
ARCHITECTURES = ("sm_70", "sm_80", "sm_90")
VALUE_AND_GRADIENT = pytest.mark.parametrize(
    "derive", [lambda f: f, jax.grad], ids=["value", "gradient"]
)


def lowered(engine, function, argument=NOISE, **options):
    with fx.engine(engine):
        return a100.lowered(function, argument, **options)


def study_of(problem, filters):
    def study(seed):
        options = {"paths": 10**5, "key": jax.random.key(seed), "inputs": problem.inputs}
        found = fx.monte_carlo(problem.model, filters, problem.ts, **options)
        return [found[k].mse for k in filters]

    return lowered("kernel", study, np.int32(0))


# NVIDIA's assembler takes minutes over their marginalised particles.
LARGE = ("jumping-target", "manoeuvring-target", "terrain")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.exhaustive if name in LARGE else ())
        for name in fx.problems.names()
    ],
)
def test_each_problems_kernel_is_accepted(name):
    problem = fx.problems.get(name)
    filters = {
        k: f
        for k, f in problem.filters.items()
        if not isinstance(f, fx.Grid | fx.EnsembleKalman)
    }
    lowering = study_of(problem, filters)
    (ptx,) = a100.kernels(lowering)
    assert all(a100.assemble(ptx, architecture)[0] for architecture in ARCHITECTURES)
    assert "__gpu$xla.gpu.ptx" in lowering.compile().as_text()


@pytest.mark.parametrize("name", ["re-entry", "passive-sonar", "coordinated-turn"])
def test_an_ekf_of_up_to_five_states_spills_no_register(name):
    problem = fx.problems.get(name)
    (ptx,) = a100.kernels(study_of(problem, {"EKF": problem.filters["EKF"]}))
    assert not any(a100.assemble(ptx, architecture)[1] for architecture in ARCHITECTURES)


@VALUE_AND_GRADIENT
def test_a_kernels_launches_do_not_grow_with_rows(derive):
    # Few enough paths for a gradient's scratch to fit in one launch.
    study = functools.partial(a100.study, paths=1024)
    short, long = (
        a100.count(
            lowered("kernel", derive(functools.partial(study, rows=rows))).compile()
        )
        for rows in (200, 2000)
    )
    assert short.waits == long.waits == 0 and 0 < long.launches <= short.launches + 1 < 20


def test_xla_passes_one_pointer_for_each_of_the_kernels_parameters():
    with jax.enable_x64(True):
        lowering = lowered("kernel", jax.grad(a100.study), np.float64(1))
        (line,) = (
            x for x in lowering.compile().as_text().splitlines() if "xla.gpu.ptx" in x
        )
    results, operands = re.search(r" = \((.*?)\) custom-call\((.*?)\), ", line).groups()
    head = re.search(r"\.entry filtrax_paths\((.*?)\)", a100.kernels(lowering)[0], re.S)[
        1
    ]
    assert head.count(".param .u64") == operands.count("%") + results.count("[")
    assert "output_indices" not in line and "aliasing" not in line


def test_a_billion_paths_need_no_more_memory_than_a_million():
    million, billion = (
        lowered("kernel", functools.partial(a100.study, paths=n)).compile()
        for n in (10**6, 10**9)
    )
    assert (
        billion.memory_analysis().temp_size_in_bytes
        < 1.05 * million.memory_analysis().temp_size_in_bytes
    )
    assert a100.count(billion).launches > 20 and not a100.count(billion).waits


def test_each_device_of_a_mesh_launches_the_kernel():
    mesh = Mesh(np.array(a100.devices(4)), ("devices",))
    gradient = jax.grad(functools.partial(a100.study, mesh=mesh))
    text = (
        lowered("kernel", gradient, sharding=NamedSharding(mesh, PartitionSpec()))
        .compile()
        .as_text()
    )
    assert "xla.gpu.ptx" in text and "all-reduce" in text


@pytest.mark.parametrize(
    ("derive", "most"), [(lambda f: f, 10), (jax.grad, 60)], ids=["value", "gradient"]
)
def test_by_default_the_host_waits_on_no_row(derive, most):
    lowering = lowered("auto", derive(a100.study))
    launches, waits = a100.count(lowering.compile())
    assert (
        not a100.kernels(lowering)
        and not waits
        and a100.ROWS < launches < most * a100.ROWS
    )


def test_nor_does_it_wait_for_a_cloud_of_particles():
    model = fx.problems.get("growth").model

    def likelihood(ys):
        cloud = fx.Particle(model, 1000)
        return fx.run(
            cloud, range(50), ys, key=jax.random.key(0), throw=False
        ).log_likelihood

    assert not a100.count(
        lowered("auto", likelihood, np.zeros(50, np.float32)).compile()
    ).waits


def test_the_count_sees_a_conditional():
    def halting(x):
        def step(x, k):
            return jax.lax.cond(
                x[0] > k, lambda x: x @ x.T[:, None] + x, jax.numpy.sort, x
            ), None

        return jax.lax.scan(step, x, np.arange(30.0))[0]

    assert (
        a100.count(lowered("xla", halting, np.ones(9, np.float32)).compile()).waits == 30
    )
