"""How a numerical failure reaches the user."""

import contextlib
import enum
import functools
import itertools
import os
import warnings
from collections.abc import Iterable
from inspect import currentframe
from pathlib import Path
from traceback import walk_stack
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .tracing import concrete

_T = TypeVar("_T")
# A warning points past these, at the user's own line.
_LIBRARIES = (
    *(
        f"{Path(x).parent}{os.sep}"
        for x in (Path(__file__).parent, jax.__file__, eqx.__file__)
    ),
    *(
        f"{Path(jax.__file__).parents[1] / x}{os.sep}"
        for x in ("diffrax", "lineax", "optax")
    ),
    contextlib.__file__,
    functools.__file__,
)
_COPIED_FREELY = 4096  # Entries.


class NumericalError(RuntimeError):
    """A computation failed on valid input. The message says where and what to try."""


class FilterWarning(UserWarning):
    """A result was computed but should not be taken at face value.

    Attributes:
        number: Of a warning that a filter's step gave, or else `None`. It stays the same
            when the wording changes, and is the warning's bit in exported C.
    """

    number: int | None = None


class EngineWarning(UserWarning):
    """The result is right, but came by a slower route than it could have."""


@enum.unique
class Result(enum.IntEnum):
    """How a run ended. Compare with `Estimate.result`, of shape () or (B,)."""

    SUCCESS = 0
    NON_FINITE = 1
    INFINITE_READING = 2
    NO_STABILISING_SOLUTION = 3
    TOO_MANY_SUBSTEPS = 4
    NO_SUPPORT = 5
    POLICY_FAILED = 6
    PAST_FAILED = 7
    CONE_TOO_WIDE = 8
    INFEASIBLE = 9
    NOT_LINEAR = 10

    @property
    def advice(self) -> str:
        """The cause and the remedy, in words."""
        return _ADVICE[self]

    def when(self, failed: Array) -> Array:
        """This code where `failed` holds and else zero, as `Notes.code` takes it."""
        return jnp.where(failed, int(self), 0).astype(jnp.int32)


class Caution(str):
    """The text of a warning that a step can give, with a number that never changes.

    The number is its bit in the `warnings` of exported C, so firmware may rely on it.
    Bits from `FIRST_OWN_BIT` to 31 are left for the plain texts of a user's own filter.
    Numbers from 32 on are for warnings that exported C never gives.
    """

    number: int

    def __new__(cls, number: int, text: str) -> "Caution":
        if FIRST_OWN_BIT <= number < 32 or _TEXTS.setdefault(number, text) != text:
            raise ValueError(
                f"The number {number} is taken. These are: {sorted(_TEXTS)}."
            )
        caution = super().__new__(cls, text)
        caution.number = number
        return caution

    def __reduce__(self) -> tuple:
        return Caution, (self.number, str(self))


FIRST_OWN_BIT = 28
_TEXTS: dict[int, str] = {}  # Of every `Caution`, by its number.
Cautions = dict[str, Bool[Array, ""]]  # With a flag that says whether each applies.


def numbers_of(texts: Iterable[str]) -> dict[str, int]:
    """A user's own texts take the bits that are left for them, and share the last."""
    known = {text: number for number, text in _TEXTS.items()}
    own = itertools.count(FIRST_OWN_BIT)
    return {x: known[x] if x in known else min(next(own), 31) for x in sorted(texts)}


def merged(first: Cautions, second: Cautions) -> Cautions:
    """A caution that is in both applies if it does in either."""
    shared = {text: flag | second[text] for text, flag in first.items() if text in second}
    return first | second | shared


LOST_DIGITS = Caution(
    0,
    "the state or the readings are so large beside their uncertainty that rounding "
    "spoils the estimate. Subtract an origin from them, or work in float64 with "
    'jax.config.update("jax_enable_x64", True).',
)

_ADVICE = {
    Result.SUCCESS: "the run succeeded.",
    Result.NON_FINITE: (
        "the estimate is no longer finite. Check that the inputs, the model's functions "
        "and their derivatives are finite there, that times do not decrease, that "
        "exact readings agree, and that the functions keep a state inside its bounds. "
        "A cross_cov must not be too large for the noise of that step. "
        "An unstable filter needs shorter steps or a smaller gain, "
        "and an unstable signal overflows the covariance if it goes unread for long."
    ),
    Result.INFINITE_READING: (
        "a reading is infinite. Mark a missing reading with NaN instead."
    ),
    Result.NO_STABILISING_SOLUTION: (
        "the Riccati equation has no stabilising solution there. Make (A, H) "
        "detectable and (A, G) stabilisable, for example by another factorisation."
    ),
    Result.TOO_MANY_SUBSTEPS: (
        "the moments could not be carried across the gap. Check that the inputs and the "
        "drift are finite there. If the signal is stiff, add rows of NaN readings inside "
        "the gap. If it is unstable or chaotic, the covariance may have overflowed: use "
        "a shorter gap, or Particle."
    ),
    Result.NO_SUPPORT: (
        "no particle or grid point can explain the reading. Widen the grid, add "
        "particles, or give the sensor more noise."
    ),
    Result.NOT_LINEAR: (
        "a function is not linear here in a state that RaoBlackwellised does not sample, "
        "or a noise depends on one. Add that state to sampled=, or use Particle."
    ),
    Result.CONE_TOO_WIDE: (
        "the cone is too wide for a finite bound, so its gain has overflowed. Narrow it, "
        "or check that the readings see every unstable state and have noise, and that the "
        "cone's factors are positive."
    ),
    Result.INFEASIBLE: (
        "the constraints cannot be met. They may contradict each other, an exact reading, or "
        "a state that has no noise to move it. A curved one may also need more iterations, "
        "or a prior at which it has a slope."
    ),
    Result.POLICY_FAILED: (
        "the policy returned NaN for a finite estimate. Look in it for a square root, a "
        "logarithm or a division by zero, also where the estimate equals the prior."
    ),
    Result.PAST_FAILED: (
        "the update of the model's Past gave a p that is not finite, at the row before. A "
        "missing reading reaches it as NaN, so say what should happen then, as in "
        "jnp.where(jnp.isnan(y), p, y)."
    ),
}


def require(
    value: _T,
    holds: Bool[ArrayLike, "..."],
    message: str,
    error: type[Exception] = NumericalError,
) -> _T:
    """Return `value`, or raise: at once if possible, else when the program runs."""
    known = concrete(holds)
    if known is None:
        failed: Array = ~jnp.all(jnp.asarray(holds))
        # Raising needs this process, which a program exported for another platform
        # lacks. There the NaN or the result code is the report.
        here = {"gpu": ("cuda", "rocm"), "tpu": ("tpu",)}.get(jax.default_backend(), ())
        raising = {
            platform: lambda x: eqx.error_if(x, failed, message)
            for platform in ("cpu", *here)
        }
        # As a factor, the check is part of every derivative too, and cannot be dropped.
        one = jax.lax.platform_dependent(
            jnp.ones((), jnp.int8), default=lambda x: x, **raising
        )
        return jax.tree.map(lambda x: _times(x, one) if eqx.is_array(x) else x, value)
    if not known.all():
        raise error(message)
    return value


def _times(x: Array, one: Array) -> Array:
    """In a large array only one entry is multiplied, so that XLA copies nothing.

    Its place is hidden from XLA too, so every entry waits for the check.
    """
    if x.size <= _COPIED_FREELY:
        return x * one.astype(x.dtype)
    corner = [one.astype(jnp.int32) - 1] * x.ndim
    entry = jax.lax.dynamic_slice(x, corner, [1] * x.ndim)
    return jax.lax.dynamic_update_slice(x, entry * one.astype(x.dtype), corner)


def is_in_a_library(file: str) -> bool:
    return file.startswith(_LIBRARIES)


def _stack() -> tuple[list[tuple[str, int]], int]:
    """The files and lines that are running, innermost first, and which is the user's call."""
    places = [
        (frame.f_code.co_filename, line) for frame, line in walk_stack(currentframe())
    ]
    ours = max(k for k, (file, _) in enumerate(places) if file.startswith(_LIBRARIES[0]))
    beyond = (k for k in range(ours, len(places)) if not is_in_a_library(places[k][0]))
    return places, next(beyond, len(places) - 1)


def users_line() -> tuple[str, int]:
    places, own = _stack()
    return places[own]


def warn(
    message: str, category: type[Warning] = FilterWarning, number: int | None = None
) -> None:
    """Issue a warning that points at the user's own line."""
    warning = category(message)
    if isinstance(warning, FilterWarning):
        warning.number = number
    warnings.warn(warning, stacklevel=_stack()[1])
