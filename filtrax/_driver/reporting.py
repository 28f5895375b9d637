"""Turn result codes into errors, and cautions into warnings."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numpy as np
from jaxtyping import Array

from .._checks.errors import NumericalError, Result, numbers_of, require, warn
from .._checks.tracing import concrete

_T = TypeVar("_T")
_HINT = " Pass throw=False to get the result codes and the rows before the failure."


def raise_on_failure(
    value: _T, name: str, result: Array, failed_at: Any, hint: str = _HINT
) -> _T:
    codes = concrete(result)
    if codes is None:
        message = (
            f"{name} failed: a reading is infinite or the estimate is no longer finite. "
            "Pass throw=False to get the result code and the row."
        )
        return require(value, result == 0, message)
    if not codes.any():
        return value
    path = int(np.argmax(codes.ravel() != 0))
    code = Result(int(codes.ravel()[path]))
    where = f"row {np.ravel(failed_at)[path]}"
    if codes.ndim:
        where += (
            f" of path {path} ({np.count_nonzero(codes)} of {codes.size} paths failed)"
        )
    _raise(name, code, where, hint)


def raise_on_failed_track(
    name: str, codes: np.ndarray, rows: np.ndarray, origin: Callable[[int, int], str]
) -> None:
    """`origin` says where a row of a track is."""
    if codes.any():
        number = int(np.argmax(codes != 0))
        share = f"({np.count_nonzero(codes):,} of {codes.size:,} tracks failed)"
        where = f"{origin(number, max(int(rows[number]), 0))} {share}"
        _raise(name, Result(int(codes[number])), where, _HINT)


def _raise(name: str, code: Result, where: str, hint: str) -> NoReturn:
    kind = ValueError if code is Result.INFINITE_READING else NumericalError
    raise kind(f"{name} failed at {where}: {code.advice}{hint}")


def warn_of(name: str, counts: dict[str, Any], paths: int, unit: str = "paths") -> None:
    """`counts` holds, for each caution, flags or a number of paths."""
    for message, flags in counts.items():
        known = concrete(flags)
        if known is not None and known.any():
            share = f" on {int(known.sum()):,} of {paths:,} {unit}" if paths > 1 else ""
            warn(f"{name}{share}: {message}", number=numbers_of(counts)[message])
