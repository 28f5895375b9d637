"""The kernel and the exported C, compiled for other machines and run in their emulators."""

import os
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._checks import memory
from filtrax._engine import door
from filtrax._engine.cpu import launch, native
from filtrax._engine.cpu.binary import translated
from filtrax._engine.cpu.printer import CpuPrinter
from filtrax._engine.llvm.binding import llvm, parse
from tests.helpers import KEY, close, swing

LINUX_ON_ARM = "aarch64-unknown-linux-gnu"
# What the C library of each system provides, and so what any Python process there has.
EVERYWHERE = {"sin", "cos", "atan2", "fmod", "floor", "rint", "memset", "memcpy"}
PROVIDED = {
    "x86_64-pc-windows-msvc": {"__chkstk", "_fltused"},
    "arm64-apple-darwin": {"__sincos_stret", "bzero"},
    LINUX_ON_ARM: {"sincos", "madvise"},
}
TS = np.arange(12.0) / 4


def tools(*names):
    missing = [name for name in names if not shutil.which(name)]
    if missing:
        pytest.skip(f"Install {missing[0]} to run code for that machine here.")
    return names


def pendulum():
    sensor = fx.Sampled(lambda t, x, u: jnp.sin(x[0]) + x[1] % 9, fx.noise.Normal(0.3))
    return fx.Model(
        fx.SDE(swing, [0.0, 0.5], substeps=2), sensor, fx.Gaussian([1.0, 3], 0.2)
    )


def errors(model, path):
    """A step with a large stack frame, random numbers, sums and rows."""

    def step(x, k):
        noise = jax.random.normal(
            jax.random.fold_in(jax.random.fold_in(KEY, path), k), (80,)
        )
        x = jnp.sin(jnp.cumsum(x)[::-1] + 1e9 * (k == 3)) + noise % model
        return x, x

    return jax.lax.scan(step, jnp.zeros(80), jnp.arange(6))[1]


@pytest.fixture(scope="module")
def kernel():
    prepared = door.Work(errors, np.float64(0.7)).prepared()
    source = translated(prepared.body, is_alone=False)
    printer = CpuPrinter(source.graph, source.analysis, source.layout, lanes=4)
    return printer, source.ports.operands(prepared.inputs())


def machine_for(triple):
    return (
        llvm()
        .Target.from_triple(triple)
        .create_target_machine(opt=1, reloc="pic", codemodel="small")
    )


def needed_symbols(text, triple):
    machine = machine_for(triple)
    assembly = machine.emit_assembly(parse(text, machine, llvm().create_context()))
    calls = re.findall(r"^\s+(?:callq?|bl|jmp|b)\s+([^\s*%]+)", assembly, re.M)
    pointers = re.findall(r"movabsq\s+\$([^\s,]*[a-z][^\s,]*)", assembly)
    outside = {*calls, *pointers} - set(re.findall(r"^(\S+):", assembly, re.M))
    return {x[1:] if "apple" in triple else x for x in outside}


@pytest.mark.parametrize("triple", PROVIDED)
@pytest.mark.slow
def test_the_code_needs_only_what_that_system_provides(kernel, triple):
    needed = needed_symbols(native.module_text(kernel[0], triple), triple)
    needed |= needed_symbols(launch.handler_text(triple), triple)
    assert "fmod" in needed and needed <= EVERYWHERE | PROVIDED[triple]
    assert ("__chkstk" in needed) == ("windows" in triple)


def test_memory_is_known_without_sysconf(monkeypatch):
    expected = memory.capacity.__wrapped__()
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory.capacity.__wrapped__() == expected < 2**40


@pytest.mark.slow
def test_the_kernel_gives_the_same_numbers_on_arm(kernel, tmp_path):
    compiler, emulator = tools("aarch64-linux-gnu-gcc", "qemu-aarch64")
    (printer, inputs), machine, paths = kernel, machine_for(LINUX_ON_ARM), 7
    module = parse(
        native.module_text(printer, LINUX_ON_ARM), machine, llvm().create_context()
    )
    (tmp_path / "kernel.o").write_bytes(machine.emit_object(module))
    arrays = [np.asarray(x).tobytes() for x in inputs]
    tables = "".join(
        f"_Alignas(8) char a{k}[] = {{{', '.join(map(str, x))}}};\n"
        for k, x in enumerate(arrays)
    )
    (tmp_path / "main.c").write_text(f"""
        #include <stdio.h>
        void paths(void **, void *, void *, void *, long, long, long);
        {tables}
        double out[{paths} * 6 * 80], scratch[{printer.scratch_bytes} + 1];
        int main(void) {{
            void *arrays[] = {{{"".join(f"a{k}, " for k in range(len(arrays)))} out}}, *control = 0;
            paths(arrays, scratch, 0, &control, 0, 0, {paths});
            return !fwrite(out, sizeof out, 1, stdout);
        }}""")
    subprocess.run(
        [compiler, "-static", "main.c", "kernel.o", "-lm"], cwd=tmp_path, check=True
    )
    found = np.frombuffer(subprocess.check_output([emulator, "a.out"], cwd=tmp_path))
    expected = jax.vmap(errors, (None, 0))(0.7, np.arange(paths, dtype=np.uint32))
    close(found.reshape(expected.shape)[:, :3], expected[:, :3], 1e-11)
    close(found.reshape(expected.shape)[:, 3], expected[:, 3], 1e-5)  # Of a far angle.
