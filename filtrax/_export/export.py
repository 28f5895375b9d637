"""`export_c`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks.capabilities import Feature, filters_for
from .._checks.tracing import is_tracing
from .._data.arrays import NumbersLike, as_numbers
from .._driver.feedback import Entrant
from .._engine import Unsupported
from .._verbs.live.stepper import Stepper
from .firmware import Firmware
from .header import header
from .layout import laid_out
from .names import check_name
from .source import source


def export_c(
    filter: Entrant,
    folder: str | os.PathLike[str],
    name: str = "tracker",
    u: NumbersLike = None,
    *,
    key: PRNGKeyArray | None = None,
    period: float | None = None,
    overwrite: bool = False,
    tunable: Callable[[Any], Any] | None = None,
) -> tuple[Path, Path]:
    """Write a filter's step, on a state (n,) and readings (m,), as `name.h` and `name.c`.

    The code is C99 in the filter's own precision. It uses no heap and no mutable global,
    and does what a `Stepper` does. The header gives the sizes, the conventions, the stack
    that is needed and a digest of the model. These are its functions:

    - `name_init` starts from the prior, and `name_set` from a mean and a covariance.
    - `name_step` takes a row. `name_try_step` leaves the state alone if that fails.
    - `name_update_gps` takes the reading of the member `gps` of a `Sensors`.
    - `name_selftest` checks the compiled code against steps that were taken here.

    Args:
        filter: Any filter that the kernel engine takes. With a `Feedback`, the state
            also holds the input `u` that the policy chose.
        folder: Where to write. It is made if need be.
        name: A C identifier, which begins every name in the code.
        u: An example of one row's input, if the model takes one. The self-test uses it.
        key: For a filter that draws random numbers.
        period: The usual time between rows. `Kalman(steady=True)` needs it.
        overwrite: Whether existing files may be replaced.
        tunable: Picks parameters as `tune`'s `where` does. They go into the state's struct
            `parameters`, and may change between steps. All others are written in.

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
    firmware = Firmware.of(stepper, tunable)
    try:
        layout = laid_out(name, firmware)
    except Unsupported as reason:
        raise ValueError(
            f"This {type(filter).__name__} cannot be written as C, as {reason}. Export a "
            f"small {filters_for(Feature.EXPORT)}, or use jax.export on a Stepper."
        ) from None
    texts = header(layout), source(layout)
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
