"""What a scalar graph is made of: nodes, memory, stores, and regions that hold them.

The graph is in static single assignment form. A node is defined once, in one region, and
regions nest as loops and branches do. Only memory changes, and only by a `Store`. So a
printer walks the regions in order, and writes about one instruction for each item.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

if TYPE_CHECKING:
    from .graph import Graph

Role = Literal["input", "mapped", "table", "scratch", "rows", "output", "sum"]
BOOL = np.dtype(bool)
INDEX = np.dtype(np.int64)
_NUMBERS = itertools.count()


def _operator(op: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        if not isinstance(other, Node):
            if isinstance(other, np.ndarray):
                # NumPy then applies the operator to each entry of its array.
                return NotImplemented
            other = self.like(other)
        if swapped:
            return self.graph.apply(op, other, self)
        return self.graph.apply(op, self, other)

    return method


class Node:
    """One number, the same on all paths or else one per vector lane.

    Python's operators build more nodes. `==` is identity: use `equals`.

    Attributes:
        op: The operation, such as "add", "select", "load", "carry" or "constant".
        value: A constant's number, a load's `Address`, or the range of a loop's counter.
        number: Rises with each node made, which puts the arguments of a sum in one order.
    """

    __slots__ = ("graph", "op", "args", "dtype", "value", "region", "number")

    def __init__(
        self,
        graph: "Graph",
        op: str,
        args: tuple["Node", ...],
        dtype: np.dtype,
        value: Any,
        region: "ControlRegion",
    ):
        self.graph = graph
        self.op = op
        self.args = args
        self.dtype = dtype
        self.value = value
        self.region = region
        self.number = next(_NUMBERS)

    def like(self, value: Any) -> "Node":
        """A constant of this node's type."""
        return self.graph.constant(value, self.dtype)

    def then(self, op: str, dtype: DTypeLike | None = None) -> "Node":
        """An operation with this node as its one argument."""
        return self.graph.apply(
            op, self, dtype=None if dtype is None else np.dtype(dtype)
        )

    def __neg__(self) -> "Node":
        return self.then("neg")

    def __abs__(self) -> "Node":
        return self.then("abs")

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    __add__ = _operator("add")
    __radd__ = _operator("add", True)
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", True)
    __mul__ = _operator("mul")
    __rmul__ = _operator("mul", True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", True)
    # Both round towards zero, as in C and unlike in Python.
    __floordiv__ = _operator("div")
    __mod__ = _operator("rem")
    __and__ = _operator("and")
    __rand__ = _operator("and", True)
    __or__ = _operator("or")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shift_left")
    __rshift__ = _operator("shift_right")
    __lt__ = _operator("lt")
    __gt__ = _operator("lt", True)
    __le__ = _operator("le")
    __ge__ = _operator("le", True)
    equals = _operator("eq")
    differs = _operator("ne")
    # For integers only. Floats must pass NaN on, which `rules.elementwise` sees to.
    at_most = _operator("min")
    at_least = _operator("max")


def where(condition: Node, yes: Any, no: Any) -> Node:
    """Either choice may be a Python number."""
    if not isinstance(yes, Node):
        yes = no.like(yes)
    elif not isinstance(no, Node):
        no = yes.like(no)
    return condition.graph.apply("select", condition, yes, no)


@dataclasses.dataclass(eq=False)
class ControlRegion:
    """A loop, which repeats while `condition` holds, or a branch, taken if it does."""

    kind: Literal["root", "loop", "branch"]
    parent: "ControlRegion | None"
    trips: int = 1  # A guess, where it is not known.

    def __post_init__(self) -> None:
        self.depth: int = 0 if self.parent is None else self.parent.depth + 1
        self.items: list[Node | Store | HostCall | ControlRegion] = []
        # For a node inside, the node by which it is known after the region.
        self.results: dict[Node, Node] = {}
        self.condition: Node | None = None
        self.is_open = True
        self.is_counted = False  # Whether it is a loop of exactly `trips` rounds.
        # Whether it stands for one operation on a large array, and not for time passing.
        self.is_over_entries = False

    @property
    def carries(self) -> list[Node]:
        return [x for x in self.items if isinstance(x, Node) and x.op == "carry"]


@dataclasses.dataclass(eq=False)
class Buffer:
    """Flat memory. An "input", a "table" or a "sum" has `size` entries for all paths
    together. A "mapped" input or an "output" has that many for each path.

    "rows" is scratch of which a scan writes each entry exactly once.
    """

    size: int
    dtype: np.dtype
    role: Role
    region: ControlRegion
    contents: np.ndarray | None = None  # Of a table.
    is_read: bool = False
    stores: list["Store | HostCall"] = dataclasses.field(default_factory=list)


class Address(NamedTuple):
    """What a load reads. Its first argument is added to the offset when it runs."""

    buffer: Buffer
    offset: int


@dataclasses.dataclass(eq=False)
class Store:
    """Consecutive entries of a buffer, from `offset` on."""

    offset: Node
    values: tuple[Node, ...]
    region: ControlRegion
    buffer: Buffer | None = None
    adds: bool = False  # Whether it adds to what is there, as any store to a sum does.

    def into(self, buffer: Buffer) -> "Store":
        self.buffer = buffer
        buffer.stores.append(self)
        return self


@dataclasses.dataclass(eq=False)
class HostCall:
    """A call of Python, where `condition` holds. Each number travels as 64 bits.

    `function` takes the values as one array, and returns the entries of `buffer`.
    """

    function: Callable[[np.ndarray], np.ndarray]
    condition: Node
    values: tuple[Node, ...]
    buffer: Buffer
    region: ControlRegion
