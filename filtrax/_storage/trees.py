"""A tree as arrays by path, with a description against which to check a template."""

import dataclasses
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .archive import damaged

_T = TypeVar("_T")
PRIVATE = "a part"  # In place of the name of a private class, which may change.


def _is_stored(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def _is_key(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def arrays_of(tree: Any) -> dict[str, np.ndarray]:
    return {
        jax.tree_util.keystr(path): np.asarray(
            jax.random.key_data(x) if _is_key(x) else x
        )
        for path, x in jax.tree.leaves_with_path(tree)
        if _is_stored(x)
    }


def shapes_of(arrays: dict[str, np.ndarray]) -> dict[str, tuple[int, ...]]:
    return {path: x.shape for path, x in arrays.items()}


def describe(tree: Any) -> dict[str, str]:
    """Every public class, setting and shape. What a function computes cannot be described."""
    return dict(_describe(tree, ""))


def _describe(node: Any, path: str) -> Iterator[tuple[str, str]]:
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        yield path, _name_of(type(node))
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            inner = f"{path}.{field.name}"
            if field.metadata.get("is_label"):  # It changes no number.
                continue
            if field.metadata.get("static") and isinstance(value, float):
                yield inner, repr(value)
            elif value is not None:
                yield from _describe(value, inner)
    elif isinstance(node, dict | list | tuple):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _describe(value, f"{path}[{key!r}]")
    elif _is_stored(node):
        yield path, f"an array of shape {getattr(node, 'shape', ())}"
    elif isinstance(node, int | str):
        yield path, repr(node)
    elif node is not None:
        yield path, "a function" if callable(node) else _name_of(type(node))


def _name_of(kind: type) -> str:
    """A user's class and a public one have a name that lasts."""
    package = kind.__module__.partition(".")[0]
    if package != "filtrax":
        return kind.__name__
    root = importlib.import_module(package)
    modules = (root, *(getattr(root, name) for name in root.__all__))
    is_public = any(kind.__name__ in getattr(x, "__all__", ()) for x in modules)
    return kind.__name__ if is_public else PRIVATE


def restore(
    like: _T, described: dict[str, str], arrays: dict[str, Any], file: Path
) -> _T:
    """The template with the stored arrays in place of its own."""
    wanted = describe(like)
    for path in (*described, *wanted):
        stored = described.get(path, "nothing")
        given = wanted.get(path, "nothing")
        if stored != given:
            raise ValueError(
                f"{file} does not match: at {path or 'the top'} it holds {stored}, where "
                f"{given} was expected. Build the template as the saved one was built."
            )
    return filled(like, arrays, file)


def filled(like: _T, arrays: dict[str, Any], file: Path) -> _T:
    """As `restore`, for a tree of which only the arrays are stored."""

    def fill(path: Any, leaf: Any) -> Any:
        if not _is_stored(leaf):
            return leaf
        value = arrays.get(jax.tree_util.keystr(path))
        if value is None:
            raise damaged(file)
        if _is_key(leaf):
            return jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaf))
        return float(value) if isinstance(leaf, float) else jnp.asarray(value)

    return jax.tree.map_with_path(fill, like)
