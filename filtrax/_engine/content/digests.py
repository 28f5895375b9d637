"""A name for a jaxpr that is the same wherever, and however often, it is traced."""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..jaxprs import identity
from ..jaxprs.reading import ClosedJaxpr, Equation, is_jaxpr, is_literal, read

_DEEPEST = 6  # Levels of closures that are followed from a callback.


class Digest(NamedTuple):
    text: str
    is_portable: bool  # A callback is known by its address, which only this process has.


def digest_of(*texts: str | bytes) -> str:
    found = hashlib.blake2b(digest_size=20)
    for text in texts:
        data = text.encode() if isinstance(text, str) else text
        found.update(len(data).to_bytes(8) + data)
    return found.hexdigest()


_KNOWN: weakref.WeakKeyDictionary[Any, Digest] = weakref.WeakKeyDictionary()


def digest(jaxpr: ClosedJaxpr, orders: int = 2) -> Digest:
    """Of its operations, types and constants, and of the user's own derivative rules.

    Such a rule may call another. They are followed for this many `orders`.
    """
    if jaxpr not in _KNOWN:
        writer = _Writer(orders)
        _KNOWN[jaxpr] = Digest(
            digest_of(" ".join(writer.words(jaxpr))), writer.is_portable
        )
    return _KNOWN[jaxpr]


class _Writer:
    def __init__(self, orders: int):
        self.is_portable = True
        self._orders = orders
        self._numbers: dict[Any, int] = {}

    def words(self, jaxpr: ClosedJaxpr) -> Iterator[str]:
        program = read(jaxpr)
        yield from map(self._defined, program.inputs)
        for variable, value in program.constants.items():
            if variable in program.uses:
                yield self._defined(variable) + _contents(value)
        for equation in program.equations:
            original = equation.original
            yield original.primitive.name
            yield from map(self._used, original.invars)
            for name, value in identity.computing_parameters(equation):
                yield f"{name}={self._parameter(value)}"
            if self._orders and identity.has_users_rule(equation):
                yield self._rule(equation)
            yield from map(self._defined, original.outvars)
        yield "returns"
        yield from map(self._used, program.outputs)

    def _defined(self, variable: Any) -> str:
        self._numbers[variable] = len(self._numbers)
        return _type(variable.aval)

    def _used(self, atom: Any) -> str:
        if is_literal(atom):
            return _type(atom.aval) + _contents(atom.val)
        # The operands of a part that nothing needs have no number.
        return str(self._numbers.setdefault(atom, len(self._numbers)))

    def _inner(self, jaxpr: ClosedJaxpr, orders: int) -> str:
        inner = digest(jaxpr, orders)
        self.is_portable &= inner.is_portable
        return inner.text

    def _rule(self, equation: Equation) -> str:
        try:
            derivative = identity.derivative_of(equation)
        except Exception as error:  # A rule may refuse, and that is what it computes.
            return type(error).__name__
        return self._inner(derivative, self._orders - 1)

    def _parameter(self, value: Any, depth: int = _DEEPEST) -> str:
        if isinstance(value, int | float | str | None):
            return repr(value)
        if is_jaxpr(value):
            return self._inner(value, self._orders)
        if isinstance(value, tuple):
            return f"({','.join(self._parameter(x, depth) for x in value)})"
        if isinstance(value, np.ndarray | np.generic):
            return f"{value.dtype}{value.shape}{_contents(value)}"
        if not callable(value) and " at 0x" not in (text := repr(value)):
            return text
        self.is_portable = False
        return self._callback(value, depth)

    def _callback(self, value: Any, depth: int) -> str:
        """By its code and what it closes over, as each trace makes a new closure."""
        if isinstance(value, types.FunctionType):
            held = [value.__code__, value.__globals__, *identity.closed_over(value)]
        elif isinstance(value, types.MethodType):
            held = [value.__func__, value.__self__]
        elif isinstance(value, functools.partial):
            held = [value.func, *value.args, *sum(value.keywords.items(), ())]
        elif dataclasses.is_dataclass(value) and identity.is_jaxs(value):
            held = [getattr(value, field.name) for field in dataclasses.fields(value)]
        else:
            return str(id(value))

        def one(x: Any) -> str:
            is_data = isinstance(x, tuple | int | float | str | None) or identity.is_jaxs(
                x
            )
            follows = depth > 0 and (is_data or callable(x))
            return self._parameter(x, depth - 1) if follows else str(id(x))

        return f"[{','.join(map(one, held))}]"


@functools.lru_cache(4096)
def _type(aval: Any) -> str:
    return f"{aval}{'~' * getattr(aval, 'weak_type', False)}"


def _contents(value: Any) -> str:
    dtype = getattr(value, "dtype", None)
    if dtype is not None and jax.numpy.issubdtype(dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    data = np.asarray(value).tobytes()
    return data.hex() if len(data) <= 16 else digest_of(data)
