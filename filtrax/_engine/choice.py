"""Which engine the user asked for, and what they are told when they cannot have it.

Work that the kernel cannot take still runs, on XLA, and gives the same answer more
slowly. So a refusal is a warning, given once for each line of the user's code, and only
where the work is large enough for the delay to be noticed.
"""

import os
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Literal, TypeVar, get_args

import jax

from .._checks.errors import EngineWarning, is_in_a_library, users_line, warn
from .body import Body
from .graph.graph import Unsupported
from .jaxprs.reading import read

_T = TypeVar("_T")
Name = Literal["auto", "kernel", "xla"]
_CHOICE = jax.make_user_context(None)  # JAX's caches tell its values apart.
# Numbers computed. XLA takes some tens of milliseconds for so many.
_WORTH_A_WARNING = 10**7
_TOLD: set[tuple[str, tuple[str, int] | None]] = set()


def engine(name: Name) -> AbstractContextManager:
    """Choose how filters run, as in `with fx.engine("xla"):`.

    The variable `FILTRAX_ENGINE` sets the choice outside any such block.

    Args:
        name: "auto" uses the kernel on a CPU, under your own `jit`, `vmap` and `grad` too.
            Work that the kernel cannot take goes to XLA with an `EngineWarning`. On a GPU
            it uses XLA. "kernel" uses the kernel on a CPU or a CUDA device, and raises
            with the reason where it cannot. "xla" always uses XLA.
    """
    return _CHOICE(_checked(name, "The engine"))


def chosen() -> Name:
    return _CHOICE.value or _checked(
        os.environ.get("FILTRAX_ENGINE") or "auto", "FILTRAX_ENGINE"
    )


def _checked(name: str, what: str) -> Name:
    if name not in get_args(Name):
        raise ValueError(f'{what} must be "auto", "kernel" or "xla"; got {name!r}.')
    return name  # type: ignore[return-value]


def attempt(body: Body, build: Callable[..., _T], *options: Hashable) -> _T | Unsupported:
    """`build(body, *options)`, or why that cannot be done. Either is worked out once."""

    def outcome() -> _T | Unsupported:
        if body.refusals.value is not None:
            return Unsupported(body.refusals.value, is_expected=True)
        try:
            return build(body, *options)
        except Unsupported as refusal:
            # It is remembered, and its traceback would keep the whole graph alive.
            return refusal.with_traceback(None)

    return body.remembered((build, options), outcome)


def report(refusal: Unsupported, body: Body, paths: int) -> None:
    """Raise if the user insisted on the kernel. Otherwise warn, if it matters."""
    place = next((x for x in refusal.places if not is_in_a_library(x[0])), None)
    cause = f"{refusal} (line {place[1]} of {place[0]})" if place else str(refusal)
    if body.engine == "kernel":
        raise ValueError(
            f"The kernel engine cannot take this, as {cause}. Use "
            'fx.engine("auto"), which leaves such work to XLA.'
        )
    told = (str(refusal), place or users_line())
    if refusal.is_expected or told in _TOLD or paths * _work(body) < _WORTH_A_WARNING:
        return
    warn(
        f"This runs on XLA, which can take ten times as long as filtrax's kernel. The "
        f"kernel cannot take it, as {cause}. {refusal.remedy}, or choose "
        'fx.engine("xla") to accept the slower route.',
        EngineWarning,
    )
    _TOLD.add(told)


def _work(body: Body) -> int:
    return body.remembered("work", lambda: read(body.jaxpr).work)
