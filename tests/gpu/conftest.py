"""Put a GPU's code in the place of the CPU's kernel, so that it runs here."""

import ctypes
import functools
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from filtrax._engine import door
from filtrax._engine.cpu.native import Native, compile_text
from filtrax._engine.gpu.kernel import GpuKernel
from filtrax._engine.gpu.printer import NAME
from filtrax._engine.llvm.binding import llvm
from filtrax._engine.primitive import routes
from filtrax._engine.xla.entries import Entries

GUARD, POISON = 4096, 0xFF  # Bytes that are all ones make NaN in either precision.
TARGETS_OWN = """
declare i64 @thread()
declare i32 @exchange(i32, i32)
declare i1 @vote(i1)
declare void @meet()
"""


def as_bytes(x):
    x = jnp.asarray(x)
    return (x.astype(np.uint8) if x.dtype == bool else x).ravel().view(np.uint8)


class OnHost(GpuKernel):
    """All is as on a GPU, but for the launch and the four calls that reach across a warp."""

    library = None

    def run(self, operands, results, threads):
        count = len(operands) + len(results)
        loads = "".join(
            f"%p{k} = getelementptr ptr, ptr %all, i64 {k}\n%a{k} = load ptr, ptr %p{k}\n"
            for k in range(count)
        )
        call = f"call void @{NAME}({', '.join(f'ptr %a{k}' for k in range(count))})"
        start = f"define void @start(ptr %all) {{\n{loads}{call}\nret void\n}}"
        native = Native(
            compile_text(self.printer.text(convention="") + TARGETS_OWN + start)
        )
        sizes = [x.size * x.dtype.itemsize for x in results]
        outputs = jax.pure_callback(
            functools.partial(self.launch, native, threads, sizes),
            [jax.ShapeDtypeStruct((size,), np.uint8) for size in sizes],
            *map(as_bytes, operands),
        )
        return [
            (x != 0 if like.dtype == bool else x.view(like.dtype)).reshape(like.shape)
            for x, like in zip(outputs, results, strict=True)
        ]

    def launch(self, native, threads, sizes, *operands):
        given = [
            *map(np.asarray, operands),
            *(np.full(n, POISON, np.uint8) for n in sizes),
        ]
        guarded = [np.pad(x, GUARD, constant_values=POISON) for x in given]
        table = np.array([x.ctypes.data + GUARD for x in guarded])
        arguments = (native.address("start"), table.ctypes.data, threads)
        assert self.library.launch(*map(ctypes.c_int64, arguments)), (
            "A warp fell out of step."
        )
        for k, (before, after) in enumerate(zip(given, guarded, strict=True)):
            assert (after[:GUARD] == POISON).all() and (after[-GUARD:] == POISON).all()
            assert k >= len(operands) or (after[GUARD:-GUARD] == before).all()
        return [x[GUARD:-GUARD] for x in guarded[len(operands) :]]


@pytest.fixture(scope="session")
def warp(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("A warp is stood in for by a C file, which needs Linux and cc.")
    file = tmp_path_factory.mktemp("warp") / "warp.so"
    source = Path(__file__).with_name("warp.c")
    subprocess.run(["cc", "-O1", "-shared", "-fPIC", source, "-o", file], check=True)
    llvm().load_library_permanently(str(file))
    OnHost.library = ctypes.CDLL(str(file))
    OnHost.library.launch.restype = ctypes.c_bool
    return OnHost


@pytest.fixture
def use(monkeypatch):
    """`use(kind)` makes that class the one that `fx.engine("kernel")` chooses."""

    def choose(kind):
        monkeypatch.setattr(routes, "CpuKernel", lambda body, is_alone: kind(body))
        monkeypatch.setattr(door, "direct", lambda *args, **kwargs: None)
        jax.clear_caches()

    yield choose
    jax.clear_caches()


@pytest.fixture
def ptx_kernel(use, warp):
    use(warp)


@pytest.fixture
def fused(use):
    use(Entries)
