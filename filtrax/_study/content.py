"""What a model is, in a form that can be stored, so that a bracket knows it again.

Draws from a model would not do: a rare outlier, or a wall that few paths reach, changes the
optimum and none of the draws. So this holds the model's classes and settings, the formulas
of the user's functions, and every number in either. The numbers are kept apart from the
rest, as the same model in the other precision has them rounded.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from .._checks.errors import warn
from .._checks.host import to_device
from .._checks.tracing import concrete
from .._driver.sources import Simulated
from .._engine import Formula, users_formulas
from .._model.discretisation import prepare
from .._model.model import Model
from .._model.times import Times
from .._model.worlds import Worlds, built
from .._numerics.random import seed_from
from ..noise import Normal

_ROUNDING = 5e-7  # That of float32, in which a file's numbers may have been loaded.
_COMPUTED = 1e-5  # That of a number which was worked out in the other precision.


class ModelContent(NamedTuple):
    """Of a model, with its times and inputs up to some row. The first three are digests."""

    structure: UInt8[Array, " 32"]
    formulas: UInt8[Array, " 32"]
    tracer: UInt8[Array, " 32"]  # The version of JAX, by which the formulas were written.
    numbers: Float[
        Array, " numbers"
    ]  # Those of the structure, then those of the formulas.
    is_float64: Bool[Array, ""]

    @classmethod
    def of(cls, model: Model | Worlds, times: Times, last: int) -> "ModelContent":
        is_float64 = times.ts.dtype == np.float64
        structure = _structure(model, times, last)
        formulas = _formulas(model, times, is_float64)
        numbers = [np.ravel(x) for x in (*structure.numbers, *formulas.numbers)]
        return cls(
            to_device(_digest(structure.text)),
            to_device(_digest(formulas.text)),
            to_device(_digest(jax.__version__)),
            to_device(np.concatenate(numbers), times.ts.dtype),
            to_device(is_float64),
        )

    def differs_from(self, model: Model | Worlds, times: Times, last: int) -> bool:
        """Numbers that a transformation hides are taken on trust."""
        stored = concrete(self.numbers)
        if stored is None:
            return False
        structure = _structure(model, times, last)
        if not np.array_equal(self.structure, _digest(structure.text)):
            return True
        formulas = _formulas(model, times, bool(self.is_float64))
        numbers = [*structure.numbers, *formulas.numbers]
        if not np.array_equal(self.formulas, _digest(formulas.text)):
            if np.array_equal(self.tracer, _digest(jax.__version__)):
                return True
            warn(
                "This bracket was made with another version of JAX, so the model's functions "
                "cannot be checked against it. If they may have changed, compute it again."
            )
            numbers = structure.numbers
        same_precision = bool(self.is_float64) == (times.ts.dtype == np.float64)
        ends = np.cumsum([np.size(x) for x in numbers])
        return not all(
            _agree(given, stored[end - np.size(given) : end], same_precision)
            for given, end in zip(numbers, ends, strict=True)
        )


def _digest(text: str) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)


def _agree(given: Any, stored: np.ndarray, same_precision: bool) -> bool:
    if (known := concrete(given)) is None:
        return True
    with np.errstate(over="ignore"):
        known = np.ravel(known).astype(stored.dtype)
    if same_precision:
        return np.allclose(known, stored, _ROUNDING, 0, equal_nan=True)
    # An entry that should be zero holds the rounding of its larger neighbours.
    noise = _ROUNDING * np.abs(known[np.isfinite(known)]).max(initial=1e-30)
    return np.allclose(known, stored, _COMPUTED, noise, equal_nan=True)


def _structure(model: Model | Worlds, times: Times, last: int) -> Formula:
    def up_to_last(x: Array | None) -> Any:
        known = None if x is None else concrete(x)
        return None if x is None else (x if known is None else known)[: last + 1]

    words = []
    numbers = []
    for item in _walk((model, up_to_last(times.dts), up_to_last(times.inputs))):
        if isinstance(item, str):
            words.append(item)
        else:
            words.append(f"array{np.shape(item)}")
            numbers.append(item)
    return Formula(" ".join(words), numbers)


def _walk(node: Any) -> Iterator[Any]:
    """Words and arrays. A field that is `None` adds neither, so new options change nothing."""
    if isinstance(node, Normal) and node.scale is not None:
        known = concrete(node.scale)  # The same noise as `Normal(cov=scale**2)`.
        yield from ("Normal", "cov", (node.scale if known is None else known) ** 2)
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        yield type(node).__name__
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            is_unset = value is None or (isinstance(value, tuple) and not value)
            if not is_unset and not field.metadata.get("is_label"):
                yield field.name
                yield from _walk(value)
    elif isinstance(node, jax.Array) and jnp.issubdtype(node.dtype, jax.dtypes.prng_key):
        yield jax.random.key_data(node)
    elif eqx.is_array(node) or isinstance(node, float):
        yield node
    elif isinstance(node, int | str):
        yield repr(node)
    elif not jax.tree_util.all_leaves([node]):
        for child in jax.tree.leaves(node, is_leaf=lambda x: x is not node):
            yield from _walk(child)
    elif callable(node):
        yield "function"


def _formulas(model: Model | Worlds, times: Times, is_float64: bool) -> Formula:
    """They are traced in the bracket's precision, as JAX writes some differently in each."""
    dtype = np.float64 if is_float64 else np.float32

    def type_of(x: Any) -> Any:
        if not eqx.is_array(x):
            return x
        own = dtype if eqx.is_inexact_array(x) else x.dtype
        return jax.ShapeDtypeStruct(x.shape, own)

    times = dataclasses.replace(times, regular=False, long=None)
    with jax.enable_x64(is_float64):
        if not isinstance(model, Worlds):
            return users_formulas(_use_every_part, jax.tree.map(type_of, (model, times)))

        # A drawn model's functions exist only inside a trace, so all of this counts as one.
        def use(times: Times) -> tuple:
            return _use_every_part((built(model, jax.random.key(0), dtype), times))

        return users_formulas(_called, (use, jax.tree.map(type_of, times)))


def _called(both: tuple[Callable[[Times], tuple], Times]) -> tuple:
    function, times = both
    return function(times)


def _use_every_part(both: tuple[Model, Times]) -> tuple:
    """One row as the bracket goes through it: drawn, weighed and compared."""
    model, times = both
    model = prepare(model, times)
    source = Simulated(model, seed_from(jax.random.key(0)))
    path = jnp.uint32(0)
    step = times.step(0, jnp.ones(source.count_readings(times), bool))
    start = source.first(path, times)
    end, given = source.row(start, path, step)
    step = step.given(start.history)
    weight = model.log_likelihood(end.x, model.sensor.sample_of(given.y, step), step)
    return weight, model.space.minus(end.x, start.x), end.history
