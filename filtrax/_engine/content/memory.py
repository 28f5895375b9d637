"""What this process remembers of the programs that it has met, up to a fixed number."""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

_T = TypeVar("_T")
_MOST_TRACES = 128
_MOST_LINKS = 4096
# The settings of JAX that change what the same Python code is traced to.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)


class Recent(Generic[_T]):
    """A dictionary that forgets the entries which have gone unused for longest."""

    def __init__(self, size: int):
        self._size = size
        self._entries: collections.OrderedDict[Hashable, _T] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable) -> _T | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key]

    def put(self, key: Hashable, value: _T) -> _T:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return value

    def get_or_add(self, key: Hashable, value: _T) -> _T:
        return self.get_or_build(key, lambda: value)

    def get_or_build(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """Two threads may both build it, which costs only time."""
        found = self.get(key)
        return self.put(key, build()) if found is None else found


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Memory:
    settings: str
    starts: Recent[tuple[str | None, bool]]
    links: Recent[Any]
    traces: Recent[Any]
    binaries: Recent[Any]


def memory() -> Memory:
    """That for JAX's present settings. `jax.clear_caches()` empties it."""
    return _fresh.trace().out_info


@jax.jit
def _fresh() -> Memory:
    """JAX holds the result of tracing this, and so tells its settings apart for us."""
    settings = [getattr(jax.config, name) for name in _SETTINGS]
    return Memory(
        repr([*settings, jax.default_backend()]),
        starts=Recent(_MOST_LINKS),
        links=Recent(_MOST_LINKS),
        traces=Recent(_MOST_TRACES),
        binaries=Recent(_MOST_TRACES),
    )
