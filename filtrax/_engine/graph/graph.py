"""The scalar graph: one node for each number that a program computes.

Equal nodes are shared, and each is placed in the outermost loop that its arguments
allow. So what depends only on the parameters is computed once, outside the time loop.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

from ..lengths import MOST_ROWS, at_length, is_long, terms_of
from .folding import COMPARISONS, simplify
from .nodes import (
    BOOL,
    INDEX,
    Address,
    Buffer,
    ControlRegion,
    HostCall,
    Node,
    Role,
    Store,
)


class Unsupported(Exception):
    """The program cannot be compiled whole. The message says why."""

    def __init__(
        self,
        reason: str,
        is_expected: bool = False,
        remedy: str = "Write that part another way",
    ):
        super().__init__(reason)
        self.remedy = remedy
        self.is_expected = is_expected  # For work that the manual lists as XLA's own.
        self.places: list[tuple[str, int]] = []  # Files and lines that led to it.


@dataclasses.dataclass
class Graph:
    """A program under construction. New nodes go into the regions that are open."""

    budget: int  # The most nodes worth compiling.
    has_libm: bool = False  # Whether exp, log and their kin stay single nodes.
    tile_width: int = 3  # Columns of a large product that are held in registers together.
    has_host: bool = False  # Whether the code can call back into Python.

    def __post_init__(self) -> None:
        self.root = ControlRegion("root", None)
        self.stack = [self.root]
        self.buffers: list[Buffer] = []
        self.calls: list[HostCall] = []
        self.size = 0
        self.has_tiles = False  # Whether it has dense algebra on large matrices.
        # What the translator has learnt: which entries of each loop's carries change, and
        # the rules that each program takes.
        self.changing: dict[Any, list[np.ndarray]] = {}
        self.routines: dict[Any, Any] = {}
        self._shared: dict[tuple, Node] = {}
        self._numbers: dict[tuple[np.dtype, float], Node] = {}
        self.active = self.constant(True, BOOL)  # The lanes that are on this branch.
        # Holds the number of rows, for a kernel that is told it only when it runs.
        self.rows = self.buffer(1, INDEX, "input")

    def extent(self, size: int) -> Node:
        """A size or a place, which may depend on the number of rows."""
        if not is_long(size):
            return self.constant(size, INDEX)
        per_row, rest = terms_of(size)
        zero = self.constant(0, INDEX)
        key = ("rows", self.rows)
        if key not in self._shared:  # It is read once, before all else.
            address = Address(self.rows, 0)
            self._shared[key] = Node(self, "load", (zero,), INDEX, address, self.root)
            self.root.items.insert(0, self._shared[key])
        return self._shared[key] * per_row + rest

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        kind = type(value)
        # Converting a Python number is slow. The two zeros of a float would share a key.
        if kind is int or kind is bool or (kind is float and value):
            node = self._numbers.get((dtype, value))
            if node is None:
                node = self.constant(np.asarray(value), dtype)
                self._numbers[dtype, value] = node
            return node
        if kind is not dtype.type:
            with np.errstate(all="ignore"):
                value = np.asarray(value).astype(dtype)[()]
        # Reading the bytes is slow too. Only they tell zeros apart, and NaNs.
        key = (dtype.char, value if value and value == value else value.tobytes())
        node = self._shared.get(key)
        if node is None:
            node = Node(self, "constant", (), dtype, value, self.root)
            self._shared[key] = node
        return node

    def apply(
        self, op: str, *args: Node, dtype: np.dtype | None = None, value: Any = None
    ) -> Node:
        """A pure operation. It has the type of its last argument, unless told."""
        if dtype is None:
            dtype = BOOL if op in COMPARISONS else args[-1].dtype
        simpler = simplify(op, args, dtype)
        return self.intern(op, args, dtype, value) if simpler is None else simpler

    def intern(
        self, op: str, args: tuple[Node, ...], dtype: np.dtype, value: Any = None
    ) -> Node:
        """As `apply`, with no simplification."""
        key = (op, dtype.char, value, *args)
        node = self._shared.get(key)
        # An equal node in a region that has closed is out of scope, and is made again.
        if node is None or not node.region.is_open:
            node = Node(self, op, args, dtype, value, self.home(args))
            self._shared[key] = self._place(node)
        return node

    def home(self, args: Sequence[Node]) -> ControlRegion:
        """Work leaves any loop that it does not vary in, but stays inside its branch."""
        # Every node passes through here, and a plain loop is quicker than `max`.
        depth = 0
        for arg in args:
            if arg.region.depth > depth:
                depth = arg.region.depth
        stack = self.stack
        # Moved out of a branch, it would be paid for even when the branch is skipped.
        while depth + 1 < len(stack) and stack[depth + 1].kind == "branch":
            depth += 1
        return stack[depth]

    def _place(self, node: Node) -> Node:
        self.size += 1
        if self.size > self.budget:
            raise Unsupported(
                f"its step takes more than {self.budget:,} operations",
                remedy="Run fewer filters at once, or write long loops with lax.scan",
            )
        node.region.items.append(node)
        return node

    def source(self, op: str, dtype: np.dtype, value: Any = None) -> Node:
        """A node with no arguments, pinned to the innermost open region."""
        return self._place(Node(self, op, (), dtype, value, self.stack[-1]))

    def buffer(self, size: int, dtype: np.dtype, role: Role = "scratch") -> Buffer:
        self.buffers.append(Buffer(size, dtype, role, self.stack[-1]))
        return self.buffers[-1]

    def store(
        self,
        buffer: Buffer | None,
        offset: Node | int,
        values: Sequence[Node],
        region: ControlRegion | None = None,
    ) -> Store:
        """Write consecutive entries. With no buffer yet, `Store.into` names it later."""
        if not isinstance(offset, Node):
            offset = self.constant(offset, INDEX)
        store = Store(offset, tuple(values), region or self.stack[-1])
        store.region.items.append(store)
        self.size += len(values)
        return store if buffer is None else store.into(buffer)

    def call_host(
        self, function: Callable, values: Sequence[Node], results: Buffer, is_pure: bool
    ) -> None:
        """Call Python on each path that is on this branch."""
        call = HostCall(function, self.active, tuple(values), results, self.stack[-1])
        call.region.items.append(call)
        results.stores.append(call)
        # No result need depend on it, so this list is what keeps it alive.
        if not is_pure:
            self.calls.append(call)

    def enter(self, kind: Literal["loop", "branch"], trips: int = 1) -> ControlRegion:
        self.stack.append(ControlRegion(kind, self.stack[-1], trips))
        return self.stack[-1]

    def leave(self, condition: Node | None) -> None:
        """Close the innermost region. With no condition, it is thrown away."""
        region = self.stack.pop()
        region.is_open = False
        region.condition = condition
        if condition is not None:
            self.stack[-1].items.append(region)

    def carry(self, first: Node, limits: tuple[int, int] | None = None) -> Node:
        """A loop's variable. Append its next value to its `args`."""
        node = self.source("carry", first.dtype, limits)
        node.args = (first,)
        return node

    def result(self, region: ControlRegion, node: Node) -> Node:
        """A node's last value in a region just closed, or zero if that was skipped."""
        if node.region.is_open:
            return node
        if node not in region.results:
            outer = Node(self, "result", (node,), node.dtype, None, self.stack[-1])
            region.results[node] = outer
        return region.results[node]

    def repeat(
        self,
        count: int,
        body: Callable[[Node, list[Node]], Sequence[Node] | None],
        start: Sequence[Node] = (),
        stop: Node | None = None,
    ) -> list[Node]:
        """`carried = body(i, carried)` for i from 0 to `count` - 1, where `count` > 0.

        After the first round, it also ends where i reaches `stop`.
        """
        if count == 1:
            return list(body(self.constant(0, INDEX), list(start)) or ())
        region = self.enter("loop", count)
        i, again = self.counter(count)
        carried = [self.carry(node) for node in start]
        following = list(body(i, carried) or ())
        for node, value in zip(carried, following, strict=True):
            node.args += (value,)
        region.is_counted = stop is None
        region.is_over_entries = True
        self.leave(again if stop is None else again & (i + 1 < stop))
        return [self.result(region, node) for node in following]

    def counter(self, count: int) -> tuple[Node, Node]:
        """The open loop's index, and whether another round follows."""
        i = self.carry(self.constant(0, INDEX), (0, at_length(count, MOST_ROWS) - 1))
        i.args += (i + 1,)
        self.stack[-1].is_counted = True
        return i, i + 1 < self.extent(count)

    @contextlib.contextmanager
    def only_where(self, condition: Node) -> Iterator[ControlRegion]:
        """A branch, which is skipped unless some lane needs it."""
        outer = self.active
        self.active = outer & condition
        needed = self.apply("any", self.active)
        yield self.enter("branch")
        self.leave(needed)
        self.active = outer

    def rarely(self, condition: Node, costly: Callable[[], Node], usual: Node) -> Node:
        """`costly()` where the condition holds, paid for only when it does."""
        if condition.op == "constant":
            return costly() if condition.value else usual
        with self.only_where(condition) as branch:
            value = costly()
        return self.apply("select", condition, self.result(branch, value), usual)
