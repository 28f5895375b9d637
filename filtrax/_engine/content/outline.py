"""A tree apart from its arrays and from the user's own functions, classes and objects.

What is left is written down by `pickle`, which reaches static fields as well as leaves.
The text is the same in every process, so it serves as a key, and the tree can be built
from it again around other arrays and other parts.
"""

import dataclasses
import functools
import importlib
import inspect
import io
import pickle
import sys
import sysconfig
import types
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..lengths import ROWS, is_rows

ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)
_LIBRARIES = {
    "diffrax", "equinox", "filtrax", "jax", "jaxlib", "lineax", "numpy", "optax",
    "optimistix",
}  # fmt: skip
_PLAIN = {type(None), bool, int, float, complex, str, bytes}
_CONTAINERS = {tuple, list, dict, frozenset, slice, range, np.ndarray}
_PROCESS = uuid.uuid4().hex
# Objects that are known only by their address. Holding them keeps that address taken.
_STRANGERS: dict[int, object] = {}


class ArrayType(NamedTuple):
    shape: tuple[Any, ...]
    dtype: Any
    is_weak: bool

    @classmethod
    def of(cls, x: Any) -> "ArrayType":
        return cls(x.shape, x.dtype, getattr(x, "weak_type", False))

    @property
    def struct(self) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(self.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(self.shape, dtype, weak_type=self.is_weak)


class Outline(NamedTuple):
    """Attributes:
    text: The tree, with a number in place of each part and a gap for each array.
    is_portable: Whether another process could read the text.
    """

    text: bytes
    is_portable: bool

    def fill(self, arrays: Iterable[Any], parts: Sequence[Any]) -> PyTree:
        structure, others = read(self.text, parts) if parts else _read_plain(self.text)
        rest = iter(arrays)
        return structure.unflatten(x[0] if x else next(rest) for x in others)


class Pieces(NamedTuple):
    outline: Outline
    arrays: list[Any]
    parts: list[Any]


def take_apart(
    tree: PyTree, kinds: tuple[type, ...] = ARRAYS, known: Sequence[Any] | None = None
) -> Pieces:
    """Leaves of these `kinds` are its arrays. If the parts are `known`, it adds none."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [x for x in leaves if isinstance(x, kinds)]
    others = [() if isinstance(x, kinds) else (x,) for x in leaves]
    # Writing is slow, and a tree of arrays and plain functions is met again and again.
    functions = [x for x in leaves if _is_users_function(x)] if known is None else []
    parts = list({id(x): x for x in functions}.values())
    pattern = tuple(_token(x, parts) for x in others)
    is_usual = None not in pattern
    if is_usual and (outline := _USUAL.get((structure, pattern))):
        return Pieces(outline, arrays, list(known or parts))
    writer = _OutlinePickler(known)
    outline = writer.outline((structure, others))
    if is_usual and writer.parts_met == len(functions) and len(_USUAL) < 1024:
        _USUAL[structure, pattern] = outline
    return Pieces(outline, arrays, writer.parts)


_USUAL: dict[tuple, Outline] = {}


def _is_users_function(x: object) -> bool:
    return type(x) is types.FunctionType and not _is_named_in_a_library(x)


def _token(other: tuple, functions: list[Any]) -> object:
    """What a leaf adds to the text, or `None` if that is not plain to see."""
    if not other:
        return ()
    if type(other[0]) in _PLAIN:
        return repr(other[0])
    return next((k for k, x in enumerate(functions) if x is other[0]), None)


def write(value: object) -> Outline:
    """Any plain value, such as the types of some arrays, as text."""
    return _OutlinePickler(()).outline(value)


def read(text: bytes, parts: Sequence[Any] = ()) -> Any:
    return _Reader(text, parts).load()


_read_plain = functools.lru_cache(256)(read)


class _OutlinePickler(pickle.Pickler):
    def __init__(self, known: Sequence[Any] | None):
        self._file = io.BytesIO()
        super().__init__(self._file, protocol=4)
        # Or the text would depend on which equal strings are one object.
        self.fast = True
        self.parts = list(known or ())
        self.parts_met = 0
        self._numbers = {id(part): k for k, part in enumerate(self.parts)}
        self._may_add = known is None
        self._is_portable = True

    def outline(self, value: object) -> Outline:
        self.dump(value)
        return Outline(self._file.getvalue(), self._is_portable)

    def persistent_id(self, obj: Any) -> tuple | None:
        """What stands in the text for this object, or `None` if `pickle` can write it."""
        kind = type(obj)
        if kind in _PLAIN or kind in _CONTAINERS:
            return None
        if is_rows(obj):
            return ("rows",)
        if isinstance(obj, type):
            return None if is_in_a_library(obj) else self._part(obj)
        if isinstance(obj, tuple) or not jax.tree_util.all_leaves([obj]):
            leaves, structure = jax.tree.flatten(obj)
            if not jax.tree_util.treedef_is_leaf(structure) or not leaves:
                return "tree", structure, leaves
        if callable(obj):
            if _is_named_in_a_library(obj):
                return "named", obj.__module__, obj.__name__
            return self._part(obj)
        if not is_in_a_library(kind):
            return self._part(obj)
        if kind.__name__ == "KeyTy" and str(obj) == "key<fry>":
            return ("key",)
        is_jaxs = kind.__module__.startswith("jax") and "PyTree" not in kind.__name__
        return self._stranger(obj) if is_jaxs else None

    def _part(self, obj: object) -> tuple:
        self.parts_met += 1
        if id(obj) not in self._numbers:
            if not self._may_add:
                return self._stranger(obj)
            self._numbers[id(obj)] = len(self.parts)
            self.parts.append(obj)
        return "part", self._numbers[id(obj)]

    def _stranger(self, obj: object) -> tuple:
        self._is_portable = False
        _STRANGERS[id(obj)] = obj
        return "stranger", id(obj), _PROCESS


class _Reader(pickle.Unpickler):
    def __init__(self, text: bytes, parts: Sequence[Any]):
        super().__init__(io.BytesIO(text))
        self._parts = parts

    def persistent_load(self, pid: tuple) -> Any:
        match pid:
            case ("part", number):
                return self._parts[number]
            case ("tree", structure, leaves):
                return structure.unflatten(leaves)
            case ("named", module, name):
                return getattr(importlib.import_module(module), name)
            case ("stranger", address, _):
                return _STRANGERS[address]
            case ("rows",):
                return ROWS
            case _:
                return jax.eval_shape(
                    lambda: jax.random.key(0, impl="threefry2x32")
                ).dtype


def is_in_a_library(thing: object) -> bool:
    """Whether a class or a function has code that no user edits."""
    return _is_library(getattr(thing, "__module__", None) or "builtins")


@functools.cache
def _is_library(module: str) -> bool:
    top = module.partition(".")[0]
    if top == "__main__" or top not in sys.stdlib_module_names:
        return top in _LIBRARIES or top == "nanobind"
    # A user's own file may have the name of one of Python's.
    file = getattr(sys.modules.get(top), "__file__", None)
    return file is None or file.startswith(sysconfig.get_path("stdlib"))


def _is_named_in_a_library(function: Callable) -> bool:
    """A library's closure is not, as it may hold anything of the user's."""
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    name = getattr(function, "__name__", None)
    is_named = isinstance(name, str) and getattr(module, name, None) is function
    return is_named and is_in_a_library(function)


def members_of(kind: type) -> dict[str, bool]:
    """What the user's class adds to the library's, and whether each is a method."""
    fields = getattr(kind, "__dataclass_fields__", {})
    fields = {x.name for x in dataclasses.fields(kind)} if fields else ()
    members = {}
    for base in (x for x in reversed(kind.__mro__) if not is_in_a_library(x)):
        for name in vars(base):
            is_special = name.startswith(("__", "_abc")) and name != "__call__"
            if not is_special and name not in fields:
                value = inspect.getattr_static(kind, name)
                is_value = isinstance(value, property | functools.cached_property)
                is_value |= isinstance(value, type)
                is_method = callable(value) or hasattr(value, "__get__")
                members[name] = is_method and not is_value
    return members


def appearance(part: Any) -> tuple:
    """All that filtrax can learn of a part without calling it."""
    if not isinstance(part, type):
        return ("function", _arity(part)) if callable(part) else ("object",)
    if not issubclass(part, eqx.Module):
        return "class", part.__name__, getattr(part, "_fields", ())
    return (
        "module",
        part.__name__,
        tuple(f"{x.__module__}.{x.__name__}" for x in part.__mro__ if is_in_a_library(x)),
        tuple(
            (x.name, str(x.metadata.get("constraint"))) for x in dataclasses.fields(part)
        ),
        tuple(members_of(part).items()),
        _arity(part.__call__) if "__call__" in dir(part) else None,
    )


def _arity(function: Callable) -> tuple | None:
    """A sensor's scale, for one, may take two arguments or three."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions do not tell.
        return None
    return tuple((int(x.kind), x.default is x.empty) for x in parameters)
