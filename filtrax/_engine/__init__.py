"""Run a function of one path on many paths. Nothing here knows of filtering.

`door` finds the function's trace by its `content`, and makes a `body` of it. A plain call
goes `direct` to machine code, and any other to the `primitive`, which JAX can transform.
`translation` turns a body into a `graph` of scalars. That is printed through `llvm` for a
`cpu` or a `gpu`, or as `c`. All else goes to `xla`.
"""

from .body import leave_to_xla
from .c.freezing import CBody, as_c
from .choice import engine
from .content import store
from .content.compiling import compiled, from_shapes
from .content.formulas import Formula, users_formulas
from .content.probes import numbers_as_inputs, unwatched
from .content.traces import one_call
from .door import each_path, runs_directly, sum_and_gradient, sum_over_paths
from .gpu.cards import why_no_kernel
from .graph.graph import Unsupported
from .jaxprs.primitives import varying_axes
from .jaxprs.rewriting import closure_converted
from .operations.loop import bounded_while
from .operations.rows import map_rows, scan_rows, select
from .repeating import Repeated
from .threads import default_platform, on_cpu

__all__ = [
    "CBody",
    "Formula",
    "Repeated",
    "Unsupported",
    "as_c",
    "bounded_while",
    "closure_converted",
    "compiled",
    "default_platform",
    "each_path",
    "engine",
    "from_shapes",
    "leave_to_xla",
    "map_rows",
    "numbers_as_inputs",
    "on_cpu",
    "one_call",
    "runs_directly",
    "scan_rows",
    "select",
    "store",
    "sum_and_gradient",
    "sum_over_paths",
    "unwatched",
    "users_formulas",
    "varying_axes",
    "why_no_kernel",
]
