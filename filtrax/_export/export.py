"""`export_c`."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._checks.capabilities import Feature, filters_for
from .._checks.errors import Result, numbers_of
from .._checks.tracing import is_tracing
from .._data.arrays import NumbersLike, as_numbers
from .._driver.feedback import Entrant
from .._engine import Unsupported, as_c, from_shapes
from .._verbs.live.stepper import AnyState, Stepper, caution_messages
from .header import Layout, check_name, header, source


def export_c(
    filter: Entrant,
    folder: str | os.PathLike[str],
    name: str = "tracker",
    u: NumbersLike = None,
    *,
    key: PRNGKeyArray | None = None,
    period: float | None = None,
    overwrite: bool = False,
) -> tuple[Path, Path]:
    """Write a filter's step, on a state (n,) and readings (m,), as `name.h` and `name.c`.

    The code is C99 in the filter's own precision, with its parameters written in. It
    uses no heap and no mutable global, and does what a `Stepper` does. The header gives
    the sizes and the conventions.

    Args:
        filter: Any filter that the kernel engine takes. With a `Feedback`, the state
            also holds the input `u` that the policy chose.
        folder: Where to write. It is made if need be.
        name: A C identifier, which begins every name in the code.
        u: An example of one row's input, if the model takes one.
        key: For a filter that draws random numbers.
        period: The usual time between rows. `Kalman(steady=True)` needs it.
        overwrite: Whether existing files may be replaced.

    Returns:
        The paths of the header and of the source.
    """
    if is_tracing():
        raise TypeError("export_c writes files. Call it outside jit, vmap and grad.")
    check_name(name)
    paths = Path(folder) / f"{name}.h", Path(folder) / f"{name}.c"
    for path in paths:
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(
                f"{path} exists. Choose another name or folder, or ask to overwrite it."
            )
    stepper = _taking_reals(filter, u, key=key, period=period)
    start = jax.tree.map(np.asarray, stepper.init())
    if not np.isfinite(start.mean).all():
        raise ValueError("The filter's first state is not finite. Run it, to see why.")
    y = np.zeros(stepper.readings, start.mean.dtype)
    members = _members(start)
    inputs = [(_pointer(f"s->{k}", x), x) for k, x in members.items()]
    inputs += [("(&dt)", start.t), ("y", y)]
    inputs += [] if stepper.u is None else [("u", np.asarray(stepper.u, y.dtype))]
    outputs = [*(_pointer(f"next.{k}", x) for k, x in members.items()), "(&cautions)"]
    try:
        body = as_c(_step, (stepper, jax.tree.structure(start)), inputs, outputs)
    except Unsupported as reason:
        raise ValueError(
            f"This {type(filter).__name__} cannot be written as C, as {reason}. Export a "
            f"small {filters_for(Feature.EXPORT)}, or use jax.export on a Stepper."
        ) from None
    messages = from_shapes(caution_messages, (stepper, start, y))
    layout = Layout(name, stepper, members, numbers_of(messages))
    texts = header(layout), source(layout, body)
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    for path, text in zip(paths, texts, strict=True):
        with path.open("w" if overwrite else "x", encoding="ascii", newline="\n") as file:
            file.write(text)
    return paths


def _taking_reals(filter: Entrant, u: NumbersLike, **options: object) -> Stepper:
    """An example written in whole numbers stays whole only if the filter needs that."""
    if u is not None and as_numbers(u, "u").dtype.kind != "f":
        try:
            stepper = Stepper(filter, np.asarray(u, float), **options)  # type: ignore[arg-type]
            jax.eval_shape(stepper.init)
            return stepper
        except (TypeError, IndexError):
            pass
    return Stepper(filter, u, **options)  # type: ignore[arg-type]


def _members(state: AnyState) -> dict[str, np.ndarray]:
    """By their names in C, in the order of the state's leaves."""
    members = {}
    for name, value in state._asdict().items():
        if name == "carry":
            members |= {f"private{k}": x for k, x in enumerate(value)}
        elif value is not None:
            members[name] = value
    return members


def _pointer(member: str, value: np.ndarray) -> str:
    return member if value.ndim else f"(&{member})"


def _step(shared: tuple, path: Array, *arrays: Array) -> tuple[Array, ...]:
    stepper, structure = shared
    dt, y, *given = arrays[structure.num_leaves :]
    state = structure.unflatten(arrays[: structure.num_leaves])
    u = None
    if given:
        u = given[0].astype(stepper.u.dtype)
        if u.dtype != y.dtype:  # An index that is no whole number must not pass for one.
            failed = Result.NON_FINITE.when(jnp.any(u.astype(y.dtype) != given[0]))
            state = state._replace(result=jnp.where(state.result, state.result, failed))
    state, notes = stepper.noted_step(state, dt, y, u)
    bits = jnp.zeros((), jnp.uint32)
    for text, bit in numbers_of(notes.cautions).items():
        bits |= notes.cautions[text].astype(jnp.uint32) << bit
    return (*jax.tree.leaves(state), bits)
