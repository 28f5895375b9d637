"""`simulate`."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import as_count, as_key, check_type
from .._checks.errors import require
from .._checks.host import to_device
from .._checks.precision import cast
from .._checks.tracing import concrete
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.diffrax_step import by_diffrax
from .._driver.feedback import Feedback, as_seen_by, require_control
from .._driver.loop import Scene, sweep
from .._driver.paths import Simulator, open_account, without_odds
from .._driver.reporting import warn_of
from .._driver.setup import check_reads, model_and_times
from .._driver.sources import Simulated
from .._engine import each_path, leave_to_xla, one_call, scan_rows
from .._model.discretisation import prepare
from .._model.model import Model
from .._model.signals.gaussian import SDE
from .._model.times import Step, Times, count_rows
from .._numerics.random import seed_from

if TYPE_CHECKING:
    import diffrax

_MOST_IN_KERNEL = 24  # Each draw is written out, and beyond this compiles too slowly.


class Trajectory(eqx.Module):
    """True states and their readings: simulated, or recorded for `monte_carlo` and `tune`.

    Attributes:
        xs: (T, n), or (B, T, n) for several runs.
        ys: (T, m), or (B, T, m).
        us: Under feedback, the input that the policy chose after each row, (T, ...).
    """

    xs: Float[Array, "*B T n"]
    ys: Float[Array, "*B T m"]
    us: Array | None = None


@one_call
def simulate(
    model: Model,
    ts: TimesLike,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    path: int | None = None,
    inputs: NumbersLike = None,
    feedback: Feedback | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    throw: bool = True,
) -> Trajectory:
    """Draw states and readings. With the same key, `monte_carlo` sees these paths.

    Args:
        model: Any model.
        ts: The times, (T,).
        key: Fixes the paths. Path i does not depend on how many are drawn.
        paths: How many. If given, the arrays gain a leading axis.
        path: The number of the first, by default 0. None before it is simulated.
        inputs: Known inputs, (T, ...).
        feedback: Chooses the inputs as the run goes on. They are returned as `us`.
        solver: A diffrax solver for an SDE, in place of the built-in steps. It takes
            `SDE(substeps=)` steps per row, or 16. Itô's reading of the equation needs
            an Itô solver when the diffusion depends on the state.
        throw: Whether a path that is not finite raises.

    Returns:
        A `Trajectory`, with `xs` (T, n) and `ys` (T, m).
    """
    if feedback is not None:
        check_type(feedback, Feedback, "feedback", "an fx.Feedback(filter, policy)")
        if inputs is not None or solver is not None:
            raise ValueError(
                "feedback= makes the inputs, on the built-in steps. Drop inputs= and "
                "solver=."
            )
    model, times = model_and_times(model, ts, inputs, entrant=feedback)
    if feedback is not None:
        feedback = cast(feedback, times.ts.dtype)
        check_reads(model, feedback.filter, as_seen_by(feedback, times), "the filter")
        feedback.filter.validate_run(as_seen_by(feedback, times))
    paths = None if paths is None else as_count(paths, "paths")
    if solver is not None:
        import diffrax

        check_type(solver, diffrax.AbstractSolver, "solver", "such as diffrax.Heun()")
        check_type(model.signal, SDE, "With solver=, the signal", "an fx.SDE")
        model.check_flat("A diffrax solver", "the built-in steps")
    drawn, (finite, cautions) = each_path(
        _one_path if feedback is None else _one_loop,
        _Job(model, times, as_key(key), as_path(path), solver, feedback),
        paths,
        by_row=_tables,
        what="Storing the states and readings",
    )
    if throw:
        drawn = require_control(drawn, "simulate", cautions)
        message = (
            "A simulated path is not finite. Check the model's functions, and that they keep "
            "a state inside its bounds. If the signal "
            "is stiff or a gap is long, add rows or set SDE(substeps=). throw=False "
            "shows the paths."
        ) + (feedback is not None) * " The policy may make the loop unstable."
        drawn = require(drawn, finite, message)
    warn_of("simulate", cautions, paths or 1)
    return drawn


def as_path(path: Any) -> Array:
    known = concrete(0 if path is None else path)
    if known is not None and (
        known.dtype.kind not in "iu" or known.ndim or not 0 <= known < 2**31
    ):
        raise ValueError(f"path must be the number of one path, from 0 on; got {path!r}.")
    return jnp.asarray(path, jnp.uint32) if known is None else to_device(known, np.uint32)


class _Job(NamedTuple):
    model: Model
    times: Times
    key: PRNGKeyArray
    first: Array  # The number of the first path.
    solver: "diffrax.AbstractSolver | None"
    feedback: Feedback | None


_Outcome = tuple[
    Trajectory, tuple[Array, dict[str, Array]]
]  # Is it finite, and cautions.


def _tables(job: _Job) -> Times:
    return job.times


def _one_loop(job: _Job, path: Array) -> _Outcome:
    def keep(step: Step, scenes: tuple[Scene, ...]) -> tuple[Array, Trajectory]:
        ((truth, y, _, u, odds),) = scenes
        failed = ~jnp.isfinite(truth).all() | jnp.isinf(y).any()
        return failed.astype(y.dtype), Trajectory(truth, without_odds(y, odds), u)

    source = Simulated(job.model, seed_from(job.key))
    swept = sweep([source], [job.feedback], job.times, job.first + path, job.key, keep)  # type: ignore[list-item]
    return swept.rows, (swept.total == 0, swept.cautions[0])


def _one_path(job: _Job, path: Array) -> _Outcome:
    (model, times, key, _, solver, _) = job
    path = job.first + path
    if solver is not None:
        leave_to_xla("it is given a diffrax solver")
    if model.size > _MOST_IN_KERNEL:
        leave_to_xla(f"it simulates more than {_MOST_IN_KERNEL} states")
    model = prepare(model, times)
    simulator = Simulator(model, seed_from(key))
    seen = jnp.ones(model.count_readings(times.input(0)), bool)

    def row(carry: tuple, index: Array) -> tuple[tuple, Trajectory]:
        (before, finite, cautions, ledger) = carry
        step = times.step(index, seen)
        if solver is None:
            x = simulator.move(before, path, step)
        else:
            x = by_diffrax(
                model,
                solver,
                before,
                step,
                jax.random.fold_in(jax.random.fold_in(key, path), index),
            )
        y, is_sound, log_chance, flags = simulator.record(x, path, step)
        y = without_odds(y, log_chance)
        finite = finite & is_sound & jnp.isfinite(x).all()
        ledger, rounding = simulator.account(ledger, (before, x), step)
        flags = flags | rounding
        flags |= model.motion.cautions(step) if solver is None else {}
        cautions = cautions | {k: cautions[k] | flag for k, flag in flags.items()}
        return (x, finite, cautions, ledger), Trajectory(x, y)

    x = simulator.first(path)
    ledger, calm = open_account(x)
    flags = jax.eval_shape(simulator.record, x, path, times.step(0, seen)).cautions
    calm |= jax.tree.map(jnp.zeros_like, flags)
    first = (
        x,
        jnp.asarray(True),
        calm | model.motion.cautions(times.step(0, seen)),
        ledger,
    )
    (_, finite, cautions, _), drawn = scan_rows(
        row, first, count_rows(times), stores=True
    )
    return drawn, (finite, cautions)
