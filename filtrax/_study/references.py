"""Check the bounds and the bracket that a study is measured against."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.host import numpy_if_known, to_device
from .._checks.tracing import concrete
from .._model.model import Model
from .._model.times import Times
from .bracket import Bracket
from .fingerprint import are_alike, fingerprint


def take_bracket(bounds: dict[str, Any]) -> Bracket | None:
    """Remove the bracket from among the bounds."""
    brackets = [
        bounds.pop(name) for name, x in list(bounds.items()) if isinstance(x, Bracket)
    ]
    if len(brackets) > 1:
        raise ValueError(
            "A study takes one result of bounds.optimal. Pass the narrowest."
        )
    return brackets[0] if brackets else None


def check_bracket(bracket: Bracket, model: Model, times: Times) -> None:
    rows = concrete(bracket.rows)
    ts = concrete(times.ts)
    fits = rows is None or (
        rows.max() < len(times)
        and (ts is None or np.allclose(ts[rows], bracket.ts, 1e-6, 0))
    )
    if not fits or len(bracket.weights) != model.dimension:
        raise ValueError(
            "This bracket is for other times or another state. Compute it on the "
            "same model and ts."
        )
    if rows is not None and _is_foreign(bracket, model, times, int(rows.max())):
        raise ValueError(
            "This bracket was computed for another model, or other inputs. Call "
            "bounds.optimal on the model that makes this study's data."
        )


def _is_foreign(bracket: Bracket, model: Model, times: Times, last: int) -> bool:
    """A bracket from an older file cannot tell, and nor can a model that is being traced."""
    stored = bracket._fingerprint  # noqa: SLF001
    both = None if stored is None else concrete((stored, fingerprint(model, times, last)))
    return both is not None and not are_alike(*both)


def focus_of(optimum: Bracket | None, times: Times) -> tuple[Array, Array] | None:
    """Each row's share (T,) in the bracket, and each component's weight (d,)."""
    if optimum is None:
        return None
    dtype = times.ts.dtype
    rows = concrete(optimum.rows)
    if rows is None:
        shares = jnp.zeros_like(times.ts).at[optimum.rows].add(1 / len(optimum.rows))
    else:
        shares = to_device(np.bincount(rows, minlength=len(times)) / len(rows), dtype)
    return shares, optimum.weights.astype(dtype)


def as_curves(
    bounds: Mapping[str, Any],
    filters: tuple[str, ...],
    reference: str | None,
    rows: int,
    n: int,
) -> dict[str, Float[Array, " T"]]:
    """Each bound, summed over the state."""
    if shared := set(bounds) & set(filters):
        raise ValueError(f"{shared.pop()!r} names a filter and a bound. Rename one.")
    if reference not in (None, *filters, *bounds):
        raise ValueError(
            f"reference must be one of {[*filters, *bounds]}; got {reference!r}."
        )
    curves = {}
    for name, bound in bounds.items():
        shape = np.shape(bound)
        if shape not in ((rows,), (rows, n), (rows, n, n)):
            raise ValueError(
                f"The bound {name!r} must have shape ({rows},), ({rows}, {n}) or ({rows}, "
                f"{n}, {n}); got {shape}. Compute it on the same ts, and pass a cone's "
                ".lower and .upper apart."
            )
        curve = to_device(bound) if isinstance(bound, np.ndarray) else jnp.asarray(bound)
        curves[name] = curve if curve.ndim == 1 else _summed(curve)
    return curves


@numpy_if_known
def _summed(xp: ModuleType, bound: Array) -> Float[Array, " T"]:
    return xp.trace(bound, axis1=1, axis2=2) if bound.ndim == 3 else bound.sum(axis=1)
