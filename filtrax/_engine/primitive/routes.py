"""Which code does a body's work on a platform."""

from ..body import Body
from ..choice import attempt, report
from ..cpu.kernel import FEW_PATHS, CpuKernel
from ..gpu.kernel import GpuKernel
from ..graph.graph import Unsupported
from ..kernel import AbstractKernel
from ..xla.blocks import Blocks
from ..xla.entries import Entries


def route(
    body: Body, paths: int, platform: str, is_export: bool = False
) -> AbstractKernel | Blocks:
    """An export must run without filtrax, so it never holds a kernel."""
    if body.engine != "xla" and not is_export:
        # No GPU has yet run the kernel, so there it is nobody's default.
        is_wanted = platform == "cpu" or body.engine == "kernel"
        outcome = Unsupported("it runs only on a CPU or a CUDA device", is_expected=True)
        if platform == "cpu":
            outcome = attempt(body, CpuKernel, paths <= FEW_PATHS)
        elif platform == "cuda":
            outcome = attempt(body, GpuKernel if is_wanted else Entries)
        if not isinstance(outcome, Unsupported):
            return outcome
        if is_wanted:
            report(outcome, body, paths)
    return body.remembered((Blocks, platform), lambda: Blocks(body, platform == "cpu"))
