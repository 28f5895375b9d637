"""From a printed kernel to PTX, which NVIDIA's driver compiles for the device at hand."""

from ..llvm.binding import LOCK, llvm, optimise, parse
from .cards import OLDEST
from .printer import BLOCK, GpuPrinter

_TARGET = (f"sm_{OLDEST[0]}{OLDEST[1]}", "+ptx70")
_ALL_THREADS = "i32 -1"
_WARP = f"""
define internal i64 @thread() alwaysinline {{
  %within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %before = mul i32 %block, {BLOCK}
  %number = add i32 %before, %within
  %wide = zext i32 %number to i64
  ret i64 %wide
}}
define internal i32 @exchange(i32 %word, i32 %distance) alwaysinline convergent {{
  %other = call i32 @llvm.nvvm.shfl.sync.bfly.i32({_ALL_THREADS}, i32 %word, i32 %distance, i32 31)
  ret i32 %other
}}
define internal i1 @vote(i1 %flag) alwaysinline convergent {{
  %any = call i1 @llvm.nvvm.vote.any.sync({_ALL_THREADS}, i1 %flag)
  ret i1 %any
}}
define internal void @meet() alwaysinline convergent {{
  call void @llvm.nvvm.bar.warp.sync({_ALL_THREADS})
  ret void
}}
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.shfl.sync.bfly.i32(i32, i32, i32, i32)
declare i1 @llvm.nvvm.vote.any.sync(i32, i1)
declare void @llvm.nvvm.bar.warp.sync(i32)
"""


def as_ptx(printer: GpuPrinter) -> str:
    with LOCK:
        target = llvm().Target.from_triple("nvptx64-nvidia-cuda")
        machine = target.create_target_machine(*_TARGET, opt=2)
        with parse(printer.text() + _WARP, machine, llvm().create_context()) as module:
            optimise(module, machine, 1, vectorise=False)
            return machine.emit_assembly(module)
