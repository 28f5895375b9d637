"""Run a function of one path on many paths. Nothing here knows of filtering.

`door` traces the function into a `body`, and hands that to the `primitive`, which JAX can
transform. When it is lowered, `translation` turns the body into a `graph` of scalars.
That is printed through `llvm` for a `cpu` or a `gpu`, or as `c`. All else goes to `xla`.
"""

from .body import leave_to_xla
from .c.freezing import as_c
from .choice import engine
from .cpu import native
from .door import adopt_small, each_path, repeated, sum_over_paths
from .gpu.cards import why_no_kernel
from .graph.graph import Unsupported
from .operations.loop import bounded_while
from .operations.rows import map_rows, scan_rows, select
from .threads import default_platform, on_cpu

__all__ = [
    "Unsupported",
    "adopt_small",
    "as_c",
    "bounded_while",
    "default_platform",
    "each_path",
    "engine",
    "leave_to_xla",
    "map_rows",
    "native",
    "on_cpu",
    "repeated",
    "scan_rows",
    "select",
    "sum_over_paths",
    "why_no_kernel",
]
