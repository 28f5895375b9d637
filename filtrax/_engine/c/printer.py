"""Print a graph as the body of a C99 function, for one path.

Each node becomes one constant of C, and the C compiler is left to assign registers. The
text must compile without a warning and have no undefined behaviour, which is why integers
pass through unsigned types.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..functions.elementary import far_angle
from ..graph.analysis import analyse
from ..graph.graph import Graph
from ..graph.nodes import BOOL, Buffer, ControlRegion, HostCall, Node, Store

_INFIX = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%",
    "and": "&", "or": "|", "xor": "^", "shift_left": "<<", "shift_right": ">>",
    "eq": "==", "ne": "!=", "lt": "<", "le": "<=",
}  # fmt: skip
_COMPARISONS = ("eq", "ne", "lt", "le")
_WRAPPING = ("add", "sub", "mul", "neg", "shift_left")  # Undefined on signed overflow.
_ALIGNMENT = 16  # Bytes that may be lost before an array.
_RENAMED = {"abs": "fabs", "rem": "fmod"}


def type_of(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "uint8_t" if dtype == BOOL else f"{dtype.name}_t"


def literal(value: np.generic) -> str:
    """Text that C reads back as exactly this number."""
    number = value.item()
    dtype = value.dtype
    if dtype.kind == "f" and not math.isfinite(number):
        text = "NAN" if math.isnan(number) else "INFINITY"
        return f"({type_of(dtype)}){'-' if number < 0 else ''}{text}"
    if dtype.kind == "f":
        text = np.format_float_scientific(value, trim="0")  # type: ignore[arg-type]
        return (text if dtype.itemsize == 8 else f"{text}f").replace("e+00", "")
    # C reads a negative literal as minus a positive one, which here would overflow.
    if dtype.kind == "i" and number == np.iinfo(dtype).min:  # type: ignore
        return f"{dtype.name.upper()}_MIN"
    return f"{int(number)}{'u' if dtype.kind == 'u' else ''}"


def initialiser(values: np.ndarray, indent: str) -> str:
    cells = [literal(x) for x in values.flat]
    rows = [", ".join(cells[k : k + 4]) for k in range(0, len(cells), 4)]
    return "{" + f",\n{indent}    ".join(rows) + "}"


class CPrinter:
    """`places` holds a C pointer for each input and output, and no two may overlap."""

    def __init__(self, graph: Graph, places: Mapping[Buffer, str]):
        self.live = analyse(graph).live
        own = [b for b in graph.buffers if b in self.live and b not in places]
        self.places = {**places, **{b: f"a{k}" for k, b in enumerate(own)}}
        self._names: dict[Node, str] = {}
        self.lines = [*map(self._declare, own), *self._region(graph.root)]
        on_stack = (b.size * b.dtype.itemsize for b in own if b.contents is None)
        self.array_bytes = sum(size + _ALIGNMENT for size in on_stack)
        # A loop's carry and a cast of bits each take two variables.
        self.scalar_bytes = sum(
            max(node.dtype.itemsize, 4) * (1 + (node.op in ("carry", "bitcast")))
            for node in self._names
        )

    def _declare(self, buffer: Buffer) -> str:
        array = f"{type_of(buffer.dtype)} {self.places[buffer]}[{max(buffer.size, 1)}]"
        if buffer.contents is None:
            return f"{array} = {{0}};"
        return f"static const {array} = {initialiser(buffer.contents, '    ')};"

    def _ref(self, node: Node) -> str:
        if node.op != "constant":
            return self._names.setdefault(node, f"v{len(self._names)}")
        text = literal(node.value)
        return f"({text})" if text[0] in "-(" else text

    def _region(self, region: ControlRegion) -> Iterator[str]:
        for item in region.items:
            if item not in self.live:
                continue
            if isinstance(item, ControlRegion):
                yield from self._block(item)
            elif isinstance(item, Store):
                assert item.buffer is not None
                for k, node in enumerate(item.values):
                    entry = self._entry(item.buffer, item.offset, k)
                    yield f"{entry} {'+=' if item.adds else '='} {self._ref(node)};"
            elif isinstance(item, HostCall):
                raise NotImplementedError("Only a graph with has_host holds calls.")
            elif item.op == "bitcast":
                # `memcpy` is the one way to reinterpret bits that C defines.
                source = item.args[0]
                name = self._ref(item)
                yield f"const {type_of(source.dtype)} {name}_from = {self._ref(source)};"
                yield f"{type_of(item.dtype)} {name};"
                yield f"memcpy(&{name}, &{name}_from, sizeof {name});"
            else:
                yield f"const {type_of(item.dtype)} {self._ref(item)} = {self._value(item)};"

    def _block(self, region: ControlRegion) -> Iterator[str]:
        assert region.condition is not None
        results = [node for node in region.results.values() if node in self.live]
        carries = [x for x in region.carries if x in self.live]
        for node in results:
            yield f"{type_of(node.dtype)} {self._ref(node)} = 0;"
        # All carries change at once. So the next values wait in variables of their own,
        # which the top of the loop reads.
        for node in carries:
            yield f"{type_of(node.dtype)} {self._ref(node)}_next = {self._ref(node.args[0])};"
        body = [*self._region(region)]
        body += [f"{self._ref(x)} = {self._ref(x.args[0])};" for x in results]
        if region.kind == "loop":
            body += [f"{self._ref(x)}_next = {self._ref(x.args[1])};" for x in carries]
            body += [f"if (!{self._ref(region.condition)}) break;"]
            yield "for (;;) {"
        else:
            yield f"if ({self._ref(region.condition)}) {{"
        yield from (f"    {line}" for line in body)
        yield "}"

    def _entry(self, buffer: Buffer, base: Node, offset: int) -> str:
        if base.op == "constant":
            return f"{self.places[buffer]}[{int(base.value) + offset}]"
        place = f"{self._ref(base)} + {offset}" if offset else self._ref(base)
        return f"{self.places[buffer]}[{place}]"

    def _value(self, node: Node) -> str:
        if node.op == "carry":
            return f"{self._ref(node)}_next"
        if node.op == "load":
            return self._entry(node.value.buffer, node.args[0], node.value.offset)
        args = [self._ref(arg) for arg in node.args]
        # There is one path, whose number is 0, and any of one flag is that flag.
        if node.op in ("path", "any", "convert"):
            return f"({type_of(node.dtype)}){args[0] if args else 0}"
        if node.op == "select":
            return "{} ? {} : {}".format(*args)
        on_floats = node.args[0].dtype.kind == "f"
        return (_of_floats if on_floats else _of_integers)(node, args)


def _of_floats(node: Node, args: list[str]) -> str:
    dtype = node.args[0].dtype

    def call(name: str, *args: str) -> str:
        return f"{name}{'f' if dtype.itemsize == 4 else ''}({', '.join(args)})"

    if node.op == "neg":
        return f"-{args[0]}"
    if node.op == "wrap_far":
        wrapped = call("atan2", call("sin", *args), call("cos", *args))
        limit = literal(dtype.type(far_angle(dtype)))
        return f"{call('fabs', *args)} > {limit} ? {wrapped} : {args[0]}"
    if node.op in _INFIX and node.op not in _RENAMED:
        return f" {_INFIX[node.op]} ".join(args)
    return call(_RENAMED.get(node.op, node.op), *args)


def _of_integers(node: Node, args: list[str]) -> str:
    dtype = node.args[0].dtype
    # Compilers warn of a value that is compared with itself.
    if node.op in (*_COMPARISONS, "min", "max") and args[0] == args[1]:
        return args[0] if node.op in ("min", "max") else str(int(node.op in ("eq", "le")))
    if node.op in ("min", "max"):
        return "{0} {2} {1} ? {0} : {1}".format(*args, "<" if node.op == "min" else ">")
    if node.op in _COMPARISONS:
        return f" {_INFIX[node.op]} ".join(args)
    # At least 32 bits, since C would promote a narrower type to a signed int.
    if node.op in _WRAPPING or dtype.kind == "u":
        args = [f"(uint{max(8 * dtype.itemsize, 32)}_t){x}" for x in args]
    text = f"0u - {args[0]}" if node.op == "neg" else f" {_INFIX[node.op]} ".join(args)
    return f"({type_of(dtype)})({text})"
