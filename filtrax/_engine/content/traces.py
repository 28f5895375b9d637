"""Find the trace of a function on a tree: in memory, on disk, or by tracing it.

Which question a trace asks next can depend on the answers so far. So what is remembered
is a chain: the tree's outline leads to the first question, each answer leads to the next,
and the last to the trace. A chain that breaks off means that something has changed.
"""

import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.core
from jaxtyping import PyTree

from ..._checks.precision import full_precision
from ..jaxprs.reading import ClosedJaxpr
from ..jaxprs.rewriting import detached, with_constants_as_inputs
from . import probes, store
from .digests import digest, digest_of
from .memory import Memory, memory
from .outline import (
    ArrayType,
    Outline,
    Pieces,
    appearance,
    is_in_a_library,
    take_apart,
    write,
)
from .probes import Answer, Question, Recorder

_T = TypeVar("_T")
_P = ParamSpec("_P")
_FAILS = "fails"  # Ends the chain of a trace that raised.


class Summary(NamedTuple):
    """What is known of a trace without its jaxpr."""

    name: str  # A digest of all that it computes.
    is_portable: bool
    result: Outline
    declared: dict[str, str]


@dataclasses.dataclass(eq=False)
class Trace:
    """Shared by all calls that compute the same."""

    summary: Summary
    jaxpr: ClosedJaxpr | None = None  # It is traced again when it is needed.
    made: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def remembered(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """Whatever is made from a trace lives as long as it does."""
        if key not in self.made:
            self.made[key] = build()
        return self.made[key]


class Request(NamedTuple):
    """`apply(function, tree)`, for a tree in these pieces, whose arrays have these types."""

    function: Callable
    apply: Callable[[Callable, PyTree], PyTree]
    pieces: Pieces
    types: tuple[ArrayType, ...]
    is_stored: bool = False  # Whether later processes should find it too.


class Found(NamedTuple):
    """One call's view of a trace. The jaxpr takes `lifted`, and then the tree's arrays."""

    request: Request
    trace: Trace
    lifted: list[Any]

    @property
    def inputs(self) -> list[Any]:
        return [*self.lifted, *self.request.pieces.arrays]

    @property
    def jaxpr(self) -> ClosedJaxpr:
        jaxpr = self.trace.jaxpr
        if jaxpr is None:
            recorder = Recorder(self.request.pieces.parts)
            jaxpr = self.trace.jaxpr = trace_afresh(self.request, recorder).jaxpr
        return jaxpr

    def result(self, arrays: Iterable[Any]) -> PyTree:
        """The function's result, around these arrays and this call's own parts."""
        return self.trace.summary.result.fill(arrays, self.request.pieces.parts)


_THIS_CALL: contextvars.ContextVar[dict] = contextvars.ContextVar("this_call")


def one_call(verb: Callable[_P, _T]) -> Callable[_P, _T]:
    """While a verb runs the user can change nothing, so each function is probed once."""

    @functools.wraps(verb)
    def scoped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        token = _THIS_CALL.set({})
        try:
            return verb(*args, **kwargs)
        finally:
            _THIS_CALL.reset(token)

    return scoped


def _once(key: Hashable, parts: Sequence[Any], work: Callable[[], _T]) -> _T:
    known = _THIS_CALL.get(None)
    if known is None or not parts:
        return work()
    key = (key, *map(id, parts))
    if key not in known:
        known[key] = work(), parts  # Holding the parts keeps their addresses taken.
    return known[key][0]


def find(request: Request) -> Found:
    found = _find(request, may_fail=False)
    assert found is not None
    return found


def find_if_traceable(request: Request) -> Found | None:
    """For a first attempt. The caller's second one raises whatever is a real error."""
    return _find(request, may_fail=True)


def _find(request: Request, may_fail: bool) -> Found | None:
    known = memory()
    parts = request.pieces.parts
    if (
        probes.is_recording()
    ):  # The trace around this one remembers it, and its questions.
        return _interned(known, request, trace_afresh(request, None))
    key = (known, request.function, request.pieces.outline, request.types, may_fail)
    found = _once(key, parts, lambda: _recalled_or_traced(known, request, may_fail))
    return None if found is None else found._replace(request=request)


def _recalled_or_traced(known: Memory, request: Request, may_fail: bool) -> Found | None:
    chain = _Links(known, request)
    end, lifted = chain.follow()
    if isinstance(end, Summary):
        return Found(request, known.traces.get_or_add(end.name, Trace(end)), lifted)
    if end == _FAILS and may_fail:
        return None
    recorder = Recorder(request.pieces.parts)
    try:
        traced = trace_afresh(request, recorder)
    except Exception:
        if not may_fail:
            raise
        chain.record(recorder, _FAILS)
        return None
    if not traced.holds_tracers:
        chain.record(recorder, traced.summary)
    return _interned(known, request, traced)


class _Traced(NamedTuple):
    summary: Summary
    jaxpr: ClosedJaxpr
    lifted: list[Any]
    holds_tracers: bool  # Which no question led to, so that no chain would find them.


def _interned(known: Memory, request: Request, traced: _Traced) -> Found:
    trace = known.traces.get_or_add(traced.summary.name, Trace(traced.summary))
    if trace.jaxpr is None:
        trace.jaxpr = traced.jaxpr
    return Found(request, trace, traced.lifted)


def trace_afresh(request: Request, recorder: Recorder | None) -> _Traced:
    """With no recorder, the parts are stand-ins already."""
    parts = request.pieces.parts if recorder is None else recorder.stand_ins
    results: list[Outline] = []
    declared: dict[str, str] = {}

    def flat(lifted: dict[Question, list[Any]], arrays: list[Any]) -> list[Any]:
        if recorder is not None:
            recorder.inputs = lifted
        tree = request.pieces.outline.fill(arrays, parts)
        pieces = take_apart(request.apply(request.function, tree), known=parts)
        if recorder is not None:
            recorder.inputs = {}  # They are tracers, which must not outlive this trace.
        results.append(pieces.outline)
        return pieces.arrays

    def trace(lifted: dict[Question, list[Any]]) -> ClosedJaxpr:
        def in_order(groups: list[list[Any]], arrays: list[Any]) -> list[Any]:
            return flat(dict(zip(lifted, groups, strict=True)), arrays)

        groups = [[ArrayType.of(x).struct for x in xs] for xs in lifted.values()]
        with probes.tracing_with(recorder or probes.current_recorder(), declared):
            structs = [x.struct for x in request.types]
            return jax.make_jaxpr(full_precision(in_order))(groups, structs)

    jaxpr = trace({})
    answers = {} if recorder is None else recorder.answers
    lifted = {question: x.lifted for question, x in answers.items() if x.lifted}
    if lifted:  # Only now is it known which other inputs there are.
        jaxpr = trace(lifted)
    jaxpr, tracers = with_constants_as_inputs(
        jaxpr, lambda x: isinstance(x, jax.core.Tracer)
    )
    if recorder is not None and not recorder.is_complete:
        jaxpr = detached(jaxpr)
    with probes.tracing_with(None, {}):
        found = digest(jaxpr)
    result = results[-1]
    summary = Summary(
        digest_of(found.text, result.text, repr(declared)),
        found.is_portable and result.is_portable,
        result,
        declared,
    )
    inputs = [*tracers, *itertools.chain(*lifted.values())]
    return _Traced(summary, jaxpr, inputs, bool(tracers))


class _Links:
    """The links from one request to its trace."""

    def __init__(self, known: Memory, request: Request):
        self._known = known
        self._parts = request.pieces.parts
        looks = tuple(map(appearance, self._parts))
        key = (request.function, request.pieces.outline, request.types, looks)
        self._start, is_portable = known.starts.get_or_build(
            key, lambda: _start(known, request, looks)
        )
        self._is_stored = request.is_stored and is_portable

    def follow(self) -> tuple[Summary | str | None, list[Any]]:
        """Where the chain ends, and what was lifted on the way."""
        link = self._start
        lifted = []
        while isinstance(target := self._target(link), Question):
            answer = self._answer(target)
            lifted += answer.lifted
            assert link is not None  # Or it would have led to no question.
            link = digest_of(link, answer.digest)
        return target, lifted

    def _target(self, link: str | None) -> Any:
        target = self._known.links.get(link)
        if target is None and link is not None and self._is_stored:
            target = store.load(link)
            if target is not None:
                self._known.links.get_or_add(link, target)
        return target

    def _answer(self, question: Question) -> Answer:
        parts = question.parts_from(self._parts)

        def answer() -> Answer:
            try:
                return probes.probe(question, parts).answer
            except Exception as error:  # The whole trace raises it, with its context.
                return probes.failed(error)

        return _once((self._known, question.outline, question.types), parts, answer)

    def record(self, recorder: Recorder, end: Summary | str) -> None:
        if self._start is None or not recorder.is_complete:
            return
        links = {}
        link = self._start
        is_portable = isinstance(end, str) or end.is_portable
        for question, answer in recorder.answers.items():
            links[link] = question
            link = digest_of(link, answer.digest)
            is_portable &= question.is_portable and answer.is_portable
        links[link] = end
        for link, target in links.items():
            self._known.links.put(link, target)
            # A failure may be this process's alone, as when memory runs out.
            if self._is_stored and is_portable and end != _FAILS:
                store.save(link, target)


def _start(known: Memory, request: Request, looks: tuple) -> tuple[str | None, bool]:
    """The first link, and whether it means the same in another process."""
    name = f"{request.function.__module__}.{request.function.__qualname__}"
    if "<" in name or not is_in_a_library(request.function):
        return None, False  # A closure may compute anything.
    outline = request.pieces.outline
    types = write(request.types)
    link = digest_of(known.settings, name, outline.text, types.text, repr(looks))
    return link, outline.is_portable and types.is_portable
