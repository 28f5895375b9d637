"""`simulate`."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import as_count, as_key, check_type
from .._checks.errors import require
from .._checks.memory import check_fits
from .._engine import each_path, needs_xla, scan_rows
from .._model.model import Model, prepare
from .._model.signals import SDE
from .._model.times import Times
from .._numerics.random import seed_from
from .diffrax_step import by_diffrax
from .paths import Simulator
from .setup import count_readings, model_and_times

_MOST_IN_KERNEL = 24  # Each draw is written out, and beyond this compiles too slowly.


class Trajectory(eqx.Module):
    """True states and their readings: simulated, or recorded for `tune`.

    Attributes:
        xs: (T, n), or (B, T, n) for several runs.
        ys: (T, m), or (B, T, m).
    """

    xs: Float[Array, "*B T n"]
    ys: Float[Array, "*B T m"]


def simulate(
    model: Model,
    ts: Any,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    inputs: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    throw: bool = True,
) -> Trajectory:
    """Draw states and readings. With the same key, `monte_carlo` sees these paths.

    Args:
        model: Any model.
        ts: The times, (T,).
        key: Fixes the paths. Path i does not depend on how many are drawn.
        paths: How many. If given, the arrays gain a leading axis.
        inputs: Known inputs, (T, ...).
        solver: A diffrax solver for an SDE, in place of the built-in steps. It takes
            `SDE(substeps=)` steps per row, or 16. Itô's reading of the equation needs
            an Itô solver when the diffusion depends on the state.
        throw: Whether a path that is not finite raises.

    Returns:
        A `Trajectory`, with `xs` (T, n) and `ys` (T, m).
    """
    model, times = model_and_times(model, ts, inputs)
    count = 1 if paths is None else as_count(paths, "paths")
    width = model._size + count_readings(model, times)
    check_fits(
        2 * count * len(times) * width * times.ts.itemsize,
        f"Storing {count:,} paths of {len(times):,} steps",
        "Use monte_carlo, which stores none, or draw fewer paths.",
    )
    if solver is not None:
        check_type(solver, diffrax.AbstractSolver, "solver", "such as diffrax.Heun()")
        check_type(model.signal, SDE, "With solver=, the signal", "an fx.SDE")
    drawn, finite = each_path(_one_path, (model, times, as_key(key), solver), paths)
    if throw:
        message = (
            "A simulated path is not finite. Check the model's functions; if the signal "
            "is stiff, use shorter steps or SDE(substeps=). throw=False shows the paths."
        )
        drawn = require(drawn, finite, message)
    return drawn


def _one_path(
    job: tuple[Model, Times, PRNGKeyArray, diffrax.AbstractSolver | None], path: Array
) -> tuple[Trajectory, Array]:
    model, times, key, solver = job
    if solver is not None:
        needs_xla("it is given a diffrax solver")
    if model._size > _MOST_IN_KERNEL:
        needs_xla(f"it simulates more than {_MOST_IN_KERNEL} states")
    simulator = Simulator(prepare(model, times), seed_from(key))
    seen = jnp.ones(model._readings(times.input(0)), bool)

    def row(carry: tuple[Array, Array], index: Array) -> tuple[tuple, Trajectory]:
        step = times.step(index, seen)
        if solver is None:
            x = simulator.move(carry[0], path, step)
        else:
            own = jax.random.fold_in(jax.random.fold_in(key, path), index)
            x = by_diffrax(model, solver, carry[0], step, own)
        y = simulator.read(x, path, step)
        return (x, carry[1] & jnp.isfinite(x).all() & jnp.isfinite(y).all()), Trajectory(
            x, y
        )

    (_, finite), drawn = scan_rows(
        row, (simulator.first(path), jnp.asarray(True)), len(times), stores=True
    )
    return drawn, finite
