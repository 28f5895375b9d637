"""Values that carry their types, and the function that they are written into.

The text is written directly, as plain strings. A kernel has tens of thousands of
instructions, and llvmlite's own builder would make several objects for each.
"""

import contextlib
import functools
import itertools
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np


class Type(NamedTuple):
    """One number, or a vector of them."""

    entry: str
    lanes: int = 1

    def __str__(self) -> str:
        return self.entry if self.lanes == 1 else f"<{self.lanes} x {self.entry}>"

    @property
    def suffix(self) -> str:
        """As it stands in the name of an intrinsic."""
        entry = {"float": "f32", "double": "f64", "ptr": "p0"}.get(self.entry, self.entry)
        return entry if self.lanes == 1 else f"v{self.lanes}{entry}"


VOID = Type("void")
POINTER = Type("ptr")
FLAG, BYTE, I32, I64, DOUBLE = map(Type, ("i1", "i8", "i32", "i64", "double"))
WIDE = np.dtype(np.float64)  # Sums over paths are kept in it, whatever their terms are.


class Value(NamedTuple):
    type: Type
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


@functools.cache
def type_of(dtype: np.dtype, lanes: int = 1) -> Type:
    if dtype.kind == "f":
        return Type("double" if dtype.itemsize == 8 else "float", lanes)
    return Type("i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}", lanes)


def literal(number: np.generic, lanes: int = 1) -> Value:
    if number.dtype.kind == "f":
        # LLVM spells a float of either width by the bits of the double that equals it.
        text = f"0x{struct.unpack('Q', struct.pack('d', number))[0]:016X}"
    else:
        text = str(number.astype(f"i{number.dtype.itemsize}"))
    one = Value(type_of(number.dtype), text)
    return one if lanes == 1 else Value(type_of(number.dtype, lanes), f"splat ({one})")


def whole(number: int, kind: Type = I64) -> Value:
    text = f"splat ({kind.entry} {number})" if kind.lanes > 1 else str(number)
    return Value(kind, text)


def zero(kind: Type) -> Value:
    return Value(kind, "zeroinitializer")


class FunctionBuilder:
    """The body of one function, written an instruction at a time."""

    def __init__(self) -> None:
        self.lines = ["entry:"]
        self.block = "%entry"
        self.outside: dict[str, str] = {}  # What it needs declared or defined, by name.
        self._numbers = itertools.count()

    def text(self, head: str) -> str:
        return "\n".join([f"{head} {{", *self.lines, "}", *self.outside.values(), ""])

    def fresh(self, kind: Type) -> Value:
        """A name, for a value that is defined later."""
        return Value(kind, f"%v{next(self._numbers)}")

    def emit(self, kind: Type, instruction: str) -> Value:
        value = self.fresh(kind)
        line = instruction if kind == VOID else f"{value.name} = {instruction}"
        self.lines.append(line)
        return value

    def binary(self, op: str, a: Value, b: Value | int) -> Value:
        b = whole(b, a.type) if isinstance(b, int) else b
        kind = Type("i1", a.type.lanes) if "cmp" in op else a.type
        return self.emit(kind, f"{op} {a}, {b.name}")

    def cast(self, op: str, value: Value, entry: Type) -> Value:
        kind = Type(entry.entry, value.type.lanes)
        return self.emit(kind, f"{op} {value} to {kind}")

    def select(self, condition: Value, yes: Value, no: Value) -> Value:
        return self.emit(yes.type, f"select {condition}, {yes}, {no}")

    def splat(self, value: Value, lanes: int) -> Value:
        if value.type.lanes == lanes:
            return value
        kind = Type(value.type.entry, lanes)
        first = self.emit(kind, f"insertelement {kind} poison, {value}, i32 0")
        return self.shuffle(first, first, [0] * lanes)

    def shuffle(self, a: Value, b: Value, order: Sequence[int]) -> Value:
        picks = f"<{len(order)} x i32> <{', '.join(f'i32 {k}' for k in order)}>"
        kind = Type(a.type.entry, len(order))
        return self.emit(kind, f"shufflevector {a}, {b}, {picks}")

    def lane(self, value: Value, lane: Value) -> Value:
        if value.type.lanes == 1:
            return value
        return self.emit(Type(value.type.entry), f"extractelement {value}, {lane}")

    def call(self, name: str, result: Type, *args: Value, flags: str = "") -> Value:
        if name not in self.outside:
            kinds = ", ".join(str(x.type) for x in args)
            self.outside[name] = f"declare {result} @{name}({kinds})"
        listed = ", ".join(map(str, args))
        return self.emit(result, f"call {flags} {result} @{name}({listed})")

    def any_lane(self, flags: Value) -> Value:
        if flags.type.lanes == 1:
            return flags
        return self.call(f"llvm.vector.reduce.or.{flags.type.suffix}", FLAG, flags)

    def intrinsic(self, name: str, *args: Value) -> Value:
        """One whose result has the type of its arguments."""
        return self.call(f"llvm.{name}.{args[0].type.suffix}", args[0].type, *args)

    def address(self, kind: Type, start: Value, offset: Value | int) -> Value:
        """Of entry `offset`, in an array of that kind. Either may differ by lane."""
        if offset == 0:
            return start
        offset = whole(offset) if isinstance(offset, int) else offset
        pointer = Type("ptr", max(start.type.lanes, offset.type.lanes))
        return self.emit(pointer, f"getelementptr {kind}, {start}, {offset}")

    def load(self, kind: Type, address: Value, alignment: int = 1) -> Value:
        return self.emit(kind, f"load {kind}, {address}, align {alignment}")

    def store(self, value: Value, address: Value, alignment: int = 1) -> None:
        self.emit(VOID, f"store {value}, {address}, align {alignment}")

    def on_stack(self, size: int) -> Value:
        """That many bytes, set aside once however often this place is reached."""
        value = self.fresh(POINTER)
        self.lines[0] += f"\n{value.name} = alloca [{size} x i8], align 64"
        return value

    def label(self) -> str:
        return f"%l{next(self._numbers)}"

    def jump(self, to: str, condition: Value | None = None, otherwise: str = "") -> str:
        """End the block, and return its name."""
        branch = f"br {condition}, label {to}, label {otherwise}"
        self.lines.append(f"br label {to}" if condition is None else branch)
        return self.block

    def begin(self, label: str) -> None:
        self.lines.append(f"{label[1:]}:")
        self.block = label

    def phi(
        self, value: Value, *sources: tuple[Value, str], at: int | None = None
    ) -> Value:
        """Define a fresh value by the block that control came from. `at` is a line."""
        pairs = ", ".join(f"[{x.name}, {block}]" for x, block in sources)
        line = f"{value.name} = phi {value.type} {pairs}"
        if at is None:
            self.lines.append(line)
        else:
            self.lines[at] += f"\n{line}"
        return value

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        body = self.label()
        after = self.label()
        self.jump(body, condition, after)
        self.begin(body)
        yield
        self.jump(after)
        self.begin(after)

    @contextlib.contextmanager
    def counting(
        self, start: Value, stop: Value, step: Value | int = 1
    ) -> Iterator[Value]:
        """A loop from `start` up to `stop`, which may not run at all."""
        body = self.label()
        after = self.label()
        i = self.fresh(start.type)
        before = self.jump(body, self.binary("icmp slt", start, stop), after)
        self.begin(body)
        top = len(self.lines) - 1
        yield i
        following = self.binary("add", i, step)
        last = self.jump(body, self.binary("icmp slt", following, stop), after)
        # The counter is defined at the top of the loop, but its next value is known only
        # now.
        self.phi(i, (start, before), (following, last), at=top)
        self.begin(after)
