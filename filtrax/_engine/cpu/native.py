"""Machine code for the host's processor."""

import ctypes
import weakref
from typing import Any

from ..llvm.binding import LOCK, host_features, llvm, optimise, parse
from . import host
from .printer import SIGNATURE, WIDE_VECTORS, CpuPrinter

# Numbers too small for full precision count as zero, as they do in XLA. Each entry
# declares what it uses, turns that on, and turns it back.
_FLUSHING = {
    "x86_64": {  # The bits FTZ and DAZ of MXCSR.
        "declare": "declare void @llvm.x86.sse.stmxcsr(ptr)\n"
        "declare void @llvm.x86.sse.ldmxcsr(ptr)",
        "flush": "%old = alloca i32\n%new = alloca i32\n"
        "call void @llvm.x86.sse.stmxcsr(ptr %old)\n"
        "%mode = load i32, ptr %old\n%flush = or i32 %mode, 32832\n"
        "store i32 %flush, ptr %new\ncall void @llvm.x86.sse.ldmxcsr(ptr %new)",
        "restore": "call void @llvm.x86.sse.ldmxcsr(ptr %old)",
    },
    "aarch64": {  # The bit FZ of FPCR.
        "declare": "declare i64 @llvm.aarch64.get.fpcr()\n"
        "declare void @llvm.aarch64.set.fpcr(i64)",
        "flush": "%mode = call i64 @llvm.aarch64.get.fpcr()\n"
        "%flush = or i64 %mode, 16777216\ncall void @llvm.aarch64.set.fpcr(i64 %flush)",
        "restore": "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    },
}
_NO_FLUSHING = {"declare": "", "flush": "", "restore": ""}
_DRIVER = """
{declare}
define void @paths({signature}) nounwind {{
entry:
{flush}
br label %test
test:
%row = phi i64 [%first, %entry], [%next, %run]
%cause = load volatile i64, ptr %control
%wanted = icmp eq i64 %cause, 0
%left = icmp slt i64 %row, %stop
%more = and i1 %wanted, %left
br i1 %more, label %run, label %done
run:
call void @block({arguments})
%next = add i64 %row, {lanes}
br label %test
done:
{restore}
ret void
}}
"""


def vector_bytes() -> int:
    features = host_features()
    return 64 if features.get("avx512f") else 32 if features.get("avx2") else 16


def module_text(printer: CpuPrinter, triple: str) -> str:
    """Defines `paths`, which runs `block` over a whole range."""
    family = triple.split("-")[0].replace("arm64", "aarch64")
    # A large frame must touch each page of the stack. Windows has its own way to do so.
    probing = "" if "windows" in triple else '"probe-stack"="inline-asm"'
    head = f"define internal void @block({SIGNATURE}) noinline nounwind {WIDE_VECTORS} {probing}"
    return printer.code.text(head) + _DRIVER.format(
        **_FLUSHING.get(family, _NO_FLUSHING),
        signature=SIGNATURE,
        arguments=SIGNATURE.replace("%first", "%row"),
        lanes=printer.lanes,
    )


def host_triple() -> str:
    return llvm().get_process_triple()


def _machine(is_draft: bool = False) -> Any:
    flags = (f"{'+' if is_on else '-'}{name}" for name, is_on in host_features().items())
    target = llvm().Target.from_triple(host_triple())
    name = llvm().get_host_cpu_name()
    level = 0 if is_draft else 1
    return target.create_target_machine(name, ",".join(flags), opt=level, jit=True)


def compile_text(text: str, vectorise: bool = False, is_draft: bool = False) -> bytes:
    """An object file for this processor."""
    with LOCK, _machine(is_draft) as machine, llvm().create_context() as context:
        with parse(text, machine, context) as module:
            # The graph is already folded, shared and hoisted, and has a path in each
            # lane. So LLVM's optimiser is run only to vectorise the matrices of a path
            # that is alone.
            if vectorise and not is_draft:
                optimise(module, machine, 1, vectorise=True)
            return machine.emit_object(module)


class Native:
    """An object file in memory. Its code stays there for as long as this object lives."""

    def __init__(self, code: bytes):
        with LOCK:
            llvm().add_symbol(
                host.HOST, ctypes.cast(host.dispatch, ctypes.c_void_p).value
            )
            machine = _machine()
            context = llvm().create_context()
            self._engine = llvm().create_mcjit_compiler(
                parse("", machine, context), machine
            )
            self._engine.add_object_file(llvm().ObjectFileRef.from_data(code))
            self._engine.finalize_object()
        # XLA may still be running this code while Python shuts down.
        weakref.finalize(self, _close, self._engine, context).atexit = False

    def address(self, name: str) -> int:
        return self._engine.get_global_value_address(name)

    def keep_forever(self) -> None:
        """Even while Python shuts down."""
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))


def _close(engine: Any, context: Any) -> None:
    engine.close()  # Its module lives in the context, so it must go first.
    context.close()
