"""What XLA's GPU compiler and `ptxas` make of a study. They need no GPU.

    pip install --no-deps jax-cuda12-pjrt==$V jax-cuda12-plugin==$V nvidia-cuda-nvcc-cu12
    JAX_PLATFORMS=cpu python experiments/benchmarks/a100.py

V is the version of JAX. Only released calls are used, so it runs on an older checkout too.
"""

import re
import subprocess
import tempfile
from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import filtrax as fx

# NVIDIA's figures for the 80 GB model, under XLA's names for them.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 79_050_250_240,
    "memory_bandwidth": 2_039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_LAUNCHING = {"fusion", "custom-call", "copy", "sort"}
ROWS = 200


def devices(count=1):
    info = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = f'gpu_device_info {{ {info} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    return topologies.get_topology_desc(
        "", "cuda", target_config=config, topology=f"1x1x{count}"
    ).devices


def lowered(function, argument, sharding=None):
    if sharding is None:  # JAX 0.12 renamed it.
        single = getattr(jax.sharding, "make_single_device_sharding", None)
        sharding = (single or jax.sharding.SingleDeviceSharding)(devices()[0])
    there = jax.ShapeDtypeStruct(
        jnp.shape(argument), jnp.result_type(argument), sharding=sharding
    )
    with mock.patch("jax.default_backend", lambda: "gpu"):
        return jax.jit(lambda x: function(x)).lower(there)


class Counts(NamedTuple):
    launches: int = 0
    waits: int = 0  # Times that the host must wait for an answer from the device.


def count(compiled) -> Counts:
    """For one run. A conditional counts as its costliest branch, and a loop of unknown
    length as going round once.
    """
    computations = {}
    entry = None
    for part in re.split(r"\n(?=\S[^\n]*\{\n)", compiled.as_text()):
        head, *lines = part.split("\n")
        name = head.removeprefix("ENTRY ").split()[0]
        computations[name] = lines
        entry = name if head.startswith("ENTRY") else entry

    def of_line(line):
        kind = re.search(r"[\])}] ([a-z-]+)\(", line)
        inner = [x for x in re.findall(r"%[\w.-]+", line) if x in computations]
        if kind is None or kind[1] not in ("while", "conditional", "call"):
            return np.array([kind is not None and kind[1] in _LAUNCHING, 0])
        costliest = max(map(of_computation, inner), key=tuple)
        trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
        return costliest * int(trips[1]) if trips else costliest + [0, kind[1] != "call"]

    def of_computation(name):
        return sum(map(of_line, computations[name]))

    return Counts(*map(int, of_computation(entry)))


def kernels(lowering) -> list[str]:
    """The PTX of each of filtrax's kernels in a program."""
    texts = re.findall(r'kernel_data = "([^"]*)"', lowering.as_text())
    return [re.sub(r"\\([0-9A-F]{2})", lambda m: chr(int(m[1], 16)), x) for x in texts]


def assemble(ptx: str, architecture: str) -> tuple[int, int]:
    """The registers that a thread uses, and the bytes that it spills."""
    ptxas = distribution("nvidia-cuda-nvcc-cu12").locate_file(
        "nvidia/cuda_nvcc/bin/ptxas"
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "-v", f"-arch={architecture}", "kernel.ptx"]
        report = subprocess.check_output(
            command, cwd=folder, text=True, stderr=subprocess.STDOUT
        )
    spilled = sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))
    return int(re.findall(r"Used (\d+) registers", report)[0]), spilled


def _lorenz(t, x, u):
    rates = [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
    return x + 0.02 * jnp.stack(rates)


def study(noise, rows=ROWS, paths=2**16, **options):
    """The MSE of a three-state EKF."""

    def model(noise):
        sensor = fx.Sampled(np.eye(2, 3), fx.noise.Normal(noise))
        return fx.Model(
            fx.Discrete(_lorenz, 0.01), sensor, fx.Gaussian([1.0, 1, 20], 1.0)
        )

    filters = {"f": fx.ExtendedKalman(model(noise))}
    ts = 0.02 * np.arange(rows)
    return fx.monte_carlo(
        model(1.0), filters, ts, paths=paths, key=jax.random.key(0), **options
    )["f"].mean_mse


def main():
    print("| Engine | Of | Launches | For each row | Waits | Registers, bytes spilled |")
    print("|---" * 6 + "|")
    for engine in ("xla", "auto", "kernel"):
        for name, function in (("value", study), ("gradient", jax.grad(study))):
            with fx.engine(engine):
                lowering = lowered(function, np.float32(1))
            launches, waits = count(lowering.compile())
            used = [assemble(ptx, "sm_80") for ptx in kernels(lowering)]
            cells = (
                engine,
                name,
                f"{launches:,}",
                f"{launches / ROWS:.1f}",
                waits,
                *used,
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
