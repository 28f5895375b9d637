"""What every compiled form of a body shares: its graph, and the arrays in and out of it."""

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .body import Body
from .graph.analysis import analyse
from .graph.graph import Graph
from .jaxprs.reading import shape_of_type
from .lengths import at_length
from .llvm.layout import BufferLayout
from .translation.lowering import translate


class Output(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    start: int | None  # Where it begins among the sums, or `None` if it is stacked.
    place: int | None  # Its number among the stacked arrays.


class Ports(NamedTuple):
    """How a body's inputs and outputs map to the arrays that its code reads and fills.

    Attributes:
        inputs: For each array that is read, the number of an input, or a constant table.
            The number after the last input stands for the number of rows.
        outputs: In the body's order.
        entries_summed: The size of the one array of doubles that holds all sums.
    """

    inputs: tuple[int | np.ndarray, ...]
    outputs: tuple[Output, ...]
    entries_summed: int

    def operands(self, inputs: Sequence[Any]) -> list[Any]:
        """A key stands as its two words."""
        arrays = (inputs[x] if isinstance(x, int) else x for x in self.inputs)
        return [jax.random.key_data(x) if _is_key(x) else x for x in arrays]

    def stacked(
        self, paths: int, rows: int = 0
    ) -> list[tuple[tuple[int, ...], np.dtype]]:
        """The shape and the type of each array that is filled."""
        stacked = (x for x in self.outputs if x.place is not None)
        return [
            ((paths, *_shape(x, rows)), x.dtype)
            for x in sorted(stacked, key=lambda x: x.place or 0)
        ]

    def results(self, sums: Any, stacked: Sequence[Any], rows: int = 0) -> list[Any]:
        """The body's outputs, in its order and its types."""

        def one(output: Output) -> Any:
            if output.start is None:
                return stacked[output.place or 0]
            shape = _shape(output, rows)
            start = at_length(output.start, rows)
            own = sums[start : start + math.prod(shape)]
            return own.reshape(shape).astype(output.dtype)

        return [one(output) for output in self.outputs]


def _shape(output: Output, rows: int) -> tuple[int, ...]:
    if not output.shape:
        return ()
    # Only the first axis can be the rows.
    return at_length(output.shape[0], rows), *output.shape[1:]


def _is_key(x: Any) -> bool:
    if isinstance(x.dtype, np.dtype):  # The usual case, and far quicker to test.
        return False
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


class Translated:
    """A body as a graph, with what every printer needs to know of that."""

    def __init__(self, body: Body, graph: Graph):
        self.body = body
        self.graph = graph
        translation = translate(graph, body.jaxpr, body.mapped, body.summed)
        self.analysis = analyse(graph)
        self.layout = layout = BufferLayout.of(translation, self.analysis)
        numbers = {x: k for k, x in enumerate([*translation.inputs, graph.rows])}
        places = {x: k for k, x in enumerate(layout.outputs)}
        outputs = (
            Output(shape_of_type(aval), x.dtype, layout.sums.get(x), places.get(x))
            for x, aval in zip(translation.outputs, body.outputs, strict=True)
        )
        self.ports = Ports(
            tuple(numbers.get(x, x.contents) for x in layout.inputs),  # type: ignore[arg-type]
            tuple(outputs),
            layout.entries_summed,
        )


class AbstractKernel(abc.ABC):
    """Code for a whole run, as an operation of JAX."""

    @property
    @abc.abstractmethod
    def paths_per_call(self) -> int:
        """About as many as take a second."""

    @abc.abstractmethod
    def __call__(
        self, span: jax.Array, *inputs: jax.Array, paths: int, is_watched: bool
    ) -> list[jax.Array]:
        """The primitive's work, in JAX's terms. It is traced with 64-bit types allowed."""
