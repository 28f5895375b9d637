"""Watch which of the user's functions a trace calls, and trace each of those alone.

While filtrax's own code is traced, a stand-in takes the place of each function of the
user's, and of each class. A call of a stand-in is noted, with the types of its arguments.
The real function is then traced by itself, which we call a probe, and that trace is put
into the larger one. Later, the same probes show whether anything has changed.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from ..._checks.precision import full_precision
from ..jaxprs.reading import ClosedJaxpr
from ..jaxprs.rewriting import (
    detached,
    with_constants_as_inputs,
    with_literals_as_constants,
)
from .digests import digest, digest_of
from .outline import ArrayType, Outline, members_of, read, take_apart, write

# A constant with more entries than this is an input, so new values compile nothing.
LARGEST_CONSTANT = 1000
# Under `numbers_as_inputs`, so is one with no more than this. One in between may be a
# sparse matrix, whose zeros save more than compiling again costs.
_FEW_NUMBERS = 64

_RECORDER: contextvars.ContextVar["Recorder | None"] = contextvars.ContextVar("recorder")
_DECLARED: contextvars.ContextVar[dict[str, str]] = contextvars.ContextVar("declared")
_NUMBERS_VARY = contextvars.ContextVar("numbers_vary", default=False)


@contextlib.contextmanager
def numbers_as_inputs() -> Iterator[None]:
    """Here, functions of the user's that differ only in their numbers share one program."""
    token = _NUMBERS_VARY.set(True)
    try:
        yield
    finally:
        _NUMBERS_VARY.reset(token)


def unwatched(function: Callable) -> Callable:
    """The user's own function, for one that returns functions, which no probe could keep.

    The trace that is under way is then made again at each call.
    """
    if (recorder := current_recorder()) is not None:
        recorder.is_complete = False

    def call(*arguments: Any) -> Any:
        with tracing_with(None, _DECLARED.get({})):
            return function(*arguments)

    return call


def declare(name: str, value: str) -> None:
    """Attach a note to the trace that is under way. The first of each name is kept."""
    _DECLARED.get({}).setdefault(name, value)


def is_recording() -> bool:
    """Whether the functions at hand are stand-ins already."""
    return _RECORDER.get(None) is not None


@contextlib.contextmanager
def tracing_with(recorder: "Recorder | None", declared: dict[str, str]) -> Iterator[None]:
    recorder_token = _RECORDER.set(recorder)
    declared_token = _DECLARED.set(declared)
    try:
        yield
    finally:
        _RECORDER.reset(recorder_token)
        _DECLARED.reset(declared_token)


def current_recorder() -> "Recorder | None":
    return _RECORDER.get(None)


class Question(NamedTuple):
    """One call of a user's function, or one look at an attribute of their module.

    Attributes:
        outline: Of the subject, the attribute's name and the arguments.
        types: Those of its arrays, as text.
        parts: The number that each of its parts has in the whole tree, or else the part.
    """

    outline: Outline
    types: Outline
    parts: tuple[Any, ...]

    @property
    def is_portable(self) -> bool:
        is_numbered = all(isinstance(x, int) for x in self.parts)
        return is_numbered and self.outline.is_portable and self.types.is_portable

    def parts_from(self, whole: Sequence[Any]) -> list[Any]:
        return [whole[x] if isinstance(x, int) else x for x in self.parts]


class Answer(NamedTuple):
    digest: str
    is_portable: bool
    lifted: list[Any]  # What it closes over that must be an input: tracers, large arrays.


class Probe(NamedTuple):
    answer: Answer
    jaxpr: ClosedJaxpr  # It takes what was lifted, and then the question's arrays.
    result: Outline
    declared: dict[str, str]


def probe(question: Question, parts: Sequence[Any]) -> Probe:
    """`parts` are the question's own."""
    results: list[Outline] = []

    def ask(*arrays: Any) -> list[Any]:
        subject, name, arguments = question.outline.fill(arrays, parts)
        value = subject if name is None else getattr(subject, name)
        if arguments is not None:
            value = value(*arguments[0], **dict(arguments[1]))
        pieces = take_apart(value, (jax.Array,), parts)
        results.append(pieces.outline)
        return pieces.arrays

    declared: dict[str, str] = {}
    with tracing_with(None, declared):
        structs = [x.struct for x in read(question.types.text)]
        jaxpr = jax.make_jaxpr(full_precision(ask))(*structs)
        if _NUMBERS_VARY.get():
            jaxpr = with_literals_as_constants(jaxpr, _must_be_an_input)
        jaxpr, lifted = with_constants_as_inputs(jaxpr, _must_be_an_input)
        found = digest(jaxpr)
    (result,) = results
    answer = Answer(
        digest_of(found.text, result.text, repr(declared)),
        found.is_portable and result.is_portable,
        [np.array(x) if isinstance(x, np.ndarray) else x for x in lifted],
    )
    return Probe(answer, jaxpr, result, declared)


def _must_be_an_input(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer) or np.size(value) > LARGEST_CONSTANT:
        return True
    if not _NUMBERS_VARY.get() or np.size(value) > _FEW_NUMBERS:
        return False
    return jnp.issubdtype(jnp.result_type(value), jnp.floating) and bool(
        np.any(np.asarray(value))
    )


def failed(error: Exception) -> Answer:
    """That a function raises is an answer like any other."""
    return Answer(type(error).__name__, True, [])


class Recorder:
    """The stand-ins for the parts of one tree, and what was asked of them, in order.

    Attributes:
        is_complete: Whether the questions cover all of the user's code that ran.
        inputs: For each question, what to use in place of the arrays that were lifted.
    """

    def __init__(self, parts: Sequence[Any]):
        self.parts = parts
        self.stand_ins = [self._stand_in(part) for part in parts]
        self.answers: dict[Question, Answer] = {}
        self.inputs: Mapping[Question, Sequence[Any]] = {}
        self.is_complete = not any(map(_cannot_be_watched, parts))
        self.probes: dict[Question, Probe] = {}
        self._numbers = {id(x): k for k, x in enumerate(parts)}
        self._numbers |= {id(x): k for k, x in enumerate(self.stand_ins)}

    def _stand_in(self, part: Any) -> Any:
        if not isinstance(part, type):
            return _Function(part) if callable(part) else part
        if issubclass(part, eqx.Module):
            return _watched_class(part, tuple(members_of(part).items()))
        return part

    def ask(self, call: tuple, directly: Callable[[], Any]) -> Any:
        pieces = take_apart(call, (jax.Array,))
        numbers = tuple(self._numbers.get(id(x), x) for x in pieces.parts)
        if any(callable(x) and not isinstance(x, type) for x in numbers):
            # A law is handed filtrax's own closures, which cannot be made again later.
            self.is_complete = False
            return directly()
        types = write([ArrayType.of(x) for x in pieces.arrays])
        question = Question(pieces.outline, types, numbers)
        found = self._probed(question)
        for name, value in found.declared.items():
            declare(name, value)
        # Until it is known what must be lifted, zeros hold its place.
        lifted = self.inputs.get(question) or [
            jnp.zeros(x.shape, x.dtype) for x in found.answer.lifted
        ]
        arrays = jaxpr_as_fun(found.jaxpr)(*lifted, *pieces.arrays)
        # A result that was a constant of the jaxpr comes back as NumPy's.
        return found.result.fill([jnp.asarray(x) for x in arrays], pieces.parts)

    def _probed(self, question: Question) -> Probe:
        if question not in self.probes:
            try:
                found = probe(question, question.parts_from(self.parts))
            except Exception as error:
                self.answers[question] = failed(error)
                raise
            self.probes[question] = found._replace(jaxpr=detached(found.jaxpr))
            self.answers[question] = found.answer
        return self.probes[question]


def _cannot_be_watched(part: Any) -> bool:
    """A tree that can be called, but is no equinox module, has no stand-in."""
    is_other_class = isinstance(part, type) and not issubclass(part, eqx.Module)
    return is_other_class and "__call__" in dir(part)


def _asked(call: tuple, directly: Callable[[], Any]) -> Any:
    recorder = current_recorder()
    return directly() if recorder is None else recorder.ask(call, directly)


class _Function:
    def __init__(self, function: Callable):
        self.__wrapped__ = function  # So `inspect.signature` gives the function's own.

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        call = (self, None, (args, tuple(kwargs.items())))
        return _asked(call, lambda: self.__wrapped__(*args, **kwargs))


@functools.cache  # JAX keeps every class of tree for ever, so nothing more is held here.
def _watched_class(kind: type, members: tuple[tuple[str, bool], ...]) -> type:
    """A subclass, in which all that the user defined asks the recorder."""

    def method(name: str) -> Callable:
        def call(self: Any, *args: Any, **kwargs: Any) -> Any:
            question = (self, name, (args, tuple(kwargs.items())))
            return _asked(question, lambda: inherited(self, name)(*args, **kwargs))

        if name == "__call__":
            call.__wrapped__ = kind.__call__  # type: ignore[attr-defined]
        return call

    def attribute(name: str) -> property:
        return property(lambda x: _asked((x, name, None), lambda: inherited(x, name)))

    def inherited(self: Any, name: str) -> Any:
        return getattr(super(watched, self), name)

    namespace: dict[str, Any] = {"__module__": kind.__module__}
    for name, is_method in members:
        namespace[name] = method(name) if is_method else attribute(name)
    watched = type(kind)(kind.__name__, (kind,), namespace)
    return watched
