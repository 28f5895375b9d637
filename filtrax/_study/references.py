"""Check the bounds and the bracket that a study is measured against."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks.errors import warn
from .._checks.host import numpy_if_known, to_device
from .._checks.tracing import concrete
from .._driver.feedback import Entrant, Feedback
from .._driver.sources import Recorded
from .._model.model import Model
from .._model.times import Times
from .._model.worlds import Worlds, example_of
from ..metrics import SquaredError
from .bracket import Bracket
from .fingerprint import are_alike, fingerprint
from .scoring import Scoring
from .worlds import Setting, model_of


class References(NamedTuple):
    curves: dict[str, Float[Array, " T"]]  # Each bound, summed over the state.
    optimum: Bracket | None
    name: str | None  # Of what the others are measured against.


def as_references(
    bounds: Mapping[str, ArrayLike | Bracket] | None,
    reference: str | ArrayLike | Bracket | None,
    setting: Setting,
    named: dict[str, Entrant],
    has_error: bool,
) -> References:
    bounds = dict(bounds or {})
    if reference is not None and not isinstance(reference, str):
        name = "optimum" if isinstance(reference, Bracket) else "bound"
        bounds[name] = reference
        reference = name
    optimum, *others = [x for x in bounds.values() if isinstance(x, Bracket)] or [None]
    if others:
        raise ValueError(
            "A study takes one result of bounds.optimal. Pass the narrowest."
        )
    if optimum is not None:
        _check_bracket(
            optimum, _bracketed_model(setting, named, has_error), setting.times
        )
    world = setting.worlds[0]
    model = model_of(world, next(iter(named.values())))
    curves = _as_curves(
        {name: x for name, x in bounds.items() if not isinstance(x, Bracket)},
        tuple(named),
        None if optimum is not None and reference == "optimum" else reference,
        len(setting.times),
        model.dimension,
    )
    truth = concrete(world.xs) if curves and isinstance(world, Recorded) else None
    if truth is not None and not has_error and np.isnan(truth).all(axis=(0, 1)).any():
        warn(
            "These runs never know some of the state, so their MSE leaves it out, and may "
            "lie below a lower bound on the whole. Say what to compare with error=, and "
            "pass a bound (T,) on just that."
        )
    return References(curves, optimum, reference)


def _bracketed_model(
    setting: Setting, named: dict[str, Entrant], has_error: bool
) -> Model | Worlds:
    """The model whose optimum a bracket would have to be."""
    world, *others = setting.worlds
    if closed := [name for name, x in named.items() if isinstance(x, Feedback)]:
        raise ValueError(
            f"A bracket holds only for inputs that are fixed beforehand, and {closed[0]} "
            "chooses them by feedback, which changes the optimum. Drop the bracket."
        )
    if isinstance(world, Recorded):
        raise ValueError(
            "A bracket holds for its own model, which recorded runs cannot be checked "
            "against. Study that model, or drop the bracket."
        )
    if world is None or others:
        raise ValueError(
            "A bracket holds for one model. Study just that model, or drop the bracket."
        )
    if has_error:
        raise ValueError(
            "A bracket bounds the error of the model's own state, and not that of error=. "
            "Pick components with weights= in bounds.optimal, or drop the bracket."
        )
    return world


def _check_bracket(bracket: Bracket, model: Model | Worlds, times: Times) -> None:
    rows = concrete(bracket.rows)
    ts = concrete(times.ts)
    fits = rows is None or (
        rows.max() < len(times)
        and (ts is None or np.allclose(ts[rows], bracket.ts, 1e-6, 0))
    )
    if not fits or len(bracket.weights) != example_of(model).dimension:
        raise ValueError(
            "This bracket is for other times or another state. Compute it on the "
            "same model and ts."
        )
    if rows is not None and _is_foreign(bracket, model, times, int(rows.max())):
        raise ValueError(
            "This bracket was computed for another model, or other times or inputs. Call "
            "bounds.optimal on the very model that makes this study's data."
        )


def _is_foreign(bracket: Bracket, model: Model | Worlds, times: Times, last: int) -> bool:
    """Older files know their model only by a few draws from it, and the oldest not at all."""
    if (content := bracket._content) is not None:  # noqa: SLF001
        return content.differs_from(model, times, last)
    if isinstance(model, Worlds):
        return True
    stored = bracket._fingerprint  # noqa: SLF001
    both = None if stored is None else concrete((stored, fingerprint(model, times, last)))
    return both is not None and not are_alike(*both)


def scoring_of(optimum: Bracket, setting: Setting) -> Scoring:
    """The error that a bracket bounds: with its weights, at its rows."""
    times = setting.times
    rows = concrete(optimum.rows)
    if rows is None:
        counts = jnp.zeros_like(times.ts).at[optimum.rows].add(1)
    else:
        counts = to_device(np.bincount(rows, minlength=len(times)), times.ts.dtype)
    return Scoring(SquaredError(optimum.weights), counts, over_time=True)


def _as_curves(
    bounds: Mapping[str, Any],
    filters: tuple[str, ...],
    reference: str | None,
    rows: int,
    n: int,
) -> dict[str, Float[Array, " T"]]:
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
