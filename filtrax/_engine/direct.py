"""A plain call on a CPU: from a trace's name straight to machine code, with no XLA.

What is stored here is enough to run the call. So a later process that finds it traces only
the user's own functions.

A call has up to three stages. The first does the heavy work that all paths share, and the
second runs the paths. For a gradient, a third goes back through the first.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from .._checks.memory import check_fits
from .body import Body, Hoisted, Options, on_xla, split
from .content import store
from .content.digests import digest_of
from .content.traces import Found
from .cpu import calling
from .cpu.binary import Binary, compile_body
from .cpu.drafts import ONCE, UNENDING, Load, is_drafting_always
from .graph.graph import Unsupported
from .jaxprs.reading import ClosedJaxpr, calls_back, read
from .limits import HEAVIEST_STAGE
from .primitive.derivatives import pulled_through, with_slopes
from .translation.long_arrays import has_rows, takes_any_length

Stage = Binary | Literal["xla"] | None


class Executable(NamedTuple):
    setup: Stage
    paths: Binary
    pullback: Stage = None


class Direct(NamedTuple):
    """One call, ready to run."""

    found: Found
    options: Options
    executable: Executable
    rows: int

    def inputs(self) -> list[Any]:
        """Those of the binary for the paths."""
        inputs = self.found.inputs[:-1]
        return [*inputs, *self._do(self.executable.setup, _setup, self._shared)]

    def run(
        self, paths: int, what: str = "Storing the results", label: str | None = None
    ) -> list[np.ndarray]:
        """The outputs, and then the gradient in each moving input."""
        binary = self.executable.paths
        stacked = binary.ports.stacked(paths, self.rows)
        check_storage(sum(math.prod(x) * dtype.itemsize for x, dtype in stacked), what)
        results = calling.run(binary, self.inputs(), paths, self.rows, label)
        if self.executable.pullback is None:
            return results
        count = len(self.options.summed)
        inputs = [*self._shared, *results[count:]]
        return [*results[:count], *self._do(self.executable.pullback, _pullback, inputs)]

    @property
    def _shared(self) -> list[Any]:
        return self.found.inputs[: -1 - self.options.own]

    def _do(
        self, stage: Stage, jaxpr: Callable[[Hoisted, Options], ClosedJaxpr], inputs: list
    ) -> list[Any]:
        if isinstance(stage, Binary):
            return [x[0, ...] for x in calling.run(stage, inputs, 1, self.rows)]
        if stage is None:
            return []
        program = self.found.trace.remembered(
            (jaxpr, self.options),
            lambda: on_xla(jaxpr(split(self.found, self.options), self.options)),
        )
        return program(inputs)


def check_storage(size: float, what: str) -> None:
    advice = "Run fewer paths or rows at a time, or use monte_carlo or Online, which store none."
    check_fits(size, what, advice)


def direct(
    found: Found, options: Options, paths: int | None, rows: int, calls: float
) -> Direct | None:
    """`None` if the work needs XLA. With no `paths` there is one, and there always will be."""
    declared = found.trace.summary.declared
    if "value" in declared or (options.moving and "derivative" in declared):
        return None
    load = Load(paths or 1, rows, calls)
    executable = _executable(found, options, 1 if paths is None else None, load)
    if executable is not None and paths is not None:
        lanes = _lanes(executable.paths, paths, rows)
        if lanes != executable.paths.lanes:
            executable = _executable(found, options, lanes, load)
    return None if executable is None else Direct(found, options, executable, rows)


def _lanes(widest: Binary, paths: int, rows: int) -> int:
    """Spare lanes do idle work, which is worth compiling away only if there is much."""
    if paths <= 2 and widest.takes_long(paths, rows):
        return 1
    return widest.lanes_for(paths, rows)


def _executable(
    found: Found, options: Options, lanes: int | None, load: Load
) -> Executable | None:
    trace = found.trace
    variant = (options.own, options.summed, options.moving, lanes, is_drafting_always())
    key = digest_of(trace.summary.name, repr(variant))

    def recalled() -> list[Executable | None]:
        return (store.load(key) if trace.summary.is_portable else None) or []

    # There may be a draft and an optimised form, or `None` once the kernel has refused.
    forms = trace.remembered((Executable, variant), recalled)
    for form in forms:
        if form is None or form.paths.suits(load):
            return form
    try:
        executable = _compiled(split(found, options), options, lanes, load)
    except Unsupported:  # The route through XLA meets it again, and reports it.
        forms.append(None)
        return None
    forms.append(executable)
    if trace.summary.is_portable:
        store.save(key, forms)
    return executable


def _compiled(
    work: Hoisted, options: Options, lanes: int | None, load: Load
) -> Executable:
    # An error that Python raises inside a kernel needs XLA to carry it out.
    if calls_back(work.setup) or calls_back(work.body.jaxpr):
        raise Unsupported("it calls back into Python")
    body = work.body
    if options.moving:
        body = with_slopes(body, (*options.moving, *work.reached_from(options.moving)))
    if body is None:
        raise Unsupported("its loop can be differentiated only forwards")
    needs_pullback = options.moving and work.reached_from(options.moving)
    return Executable(
        _stage(_setup(work, options)),
        _binary(body, lanes, load),
        _stage(_pullback(work, options)) if needs_pullback else None,
    )


def _binary(body: Body, lanes: int | None, load: Load) -> Binary:
    if not takes_any_length(read(body.jaxpr)):
        raise Unsupported("it depends on the number of rows")
    return compile_body(body, lanes, load)


def _stage(jaxpr: ClosedJaxpr) -> Stage:
    if not jaxpr.out_avals:
        return None
    program = read(jaxpr)
    if has_rows(program):
        return _binary(Body.of_one_path(jaxpr), 1, UNENDING)
    if program.weight > HEAVIEST_STAGE:
        return "xla"
    try:
        return _binary(Body.of_one_path(jaxpr), 1, ONCE)
    except Unsupported:
        return "xla"


def _setup(work: Hoisted, options: Options) -> ClosedJaxpr:
    return work.setup


def _pullback(work: Hoisted, options: Options) -> ClosedJaxpr:
    first = len(work.body.inputs) - len(work.setup.out_avals)
    reached = [k - first for k in work.reached_from(options.moving)]
    return pulled_through(work.setup, options.moving, reached)
