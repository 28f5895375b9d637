"""The arguments that several parts share."""

from collections.abc import Sequence

from jaxtyping import Array, ArrayLike

from .._checks.arguments import as_positive
from .._model.names import as_names
from .._model.signals.gaussian import SDE

Names = str | Sequence[str]


def as_axes(names: Names, part: object, count: int | None = None) -> tuple[str, ...]:
    what = f"{type(part).__name__}'s names"
    return as_names([] if names is None else names, count, what) or ()


def derived(axes: Sequence[str], *prefixes: str) -> tuple[str, ...]:
    """The axes, and then their names with each prefix."""
    return tuple(prefix + axis for prefix in ("", *prefixes) for axis in axes)


def per_axis(value: ArrayLike, name: str, count: int, zero: bool = True) -> Array:
    array = as_positive(value, name, zero=zero)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} names; got shape "
            f"{array.shape}."
        )
    return array


def settings(
    names: Sequence[str], substeps: int | None = None, tolerance: float | None = None
) -> tuple[tuple[str, ...] | None, int | None, float | None]:
    """The names, sub-steps and tolerance of an `SDE`, checked as it checks them."""
    like = SDE(0.0, 0.0, names=names, substeps=substeps, tolerance=tolerance)
    return like.names, like.substeps, like.tolerance
