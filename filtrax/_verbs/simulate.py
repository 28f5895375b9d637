"""`simulate`."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._checks.arguments import as_count, as_key, check_type
from .._checks.errors import Cautions, merged, require
from .._checks.host import to_device
from .._checks.precision import cast
from .._checks.tracing import concrete
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.diffrax_step import ByDiffrax
from .._driver.feedback import Feedback, as_seen_by, policy_caution, require_control
from .._driver.loop import Keep, World, WorldRow, over_rows
from .._driver.paths import without_odds
from .._driver.reporting import warn_of
from .._driver.setup import check_reads, model_and_times
from .._driver.sources import Simulated
from .._engine import each_path, leave_to_xla, one_call
from .._model.model import Model
from .._model.signals.gaussian import SDE
from .._model.times import Times
from .._model.worlds import Worlds, checked_example, model_on_path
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
        first_u: Under feedback, the one that it chose before any row, (1, ...).
        modes: Of a `Switching` signal, the mode that led to each row: (T,) or (B, T).
    """

    xs: Float[Array, "*B T n"]
    ys: Float[Array, "*B T m"]
    us: Array | None = None
    first_u: Array | None = None
    modes: Int[Array, "*B T"] | None = None


@one_call
def simulate(
    model: Model | Worlds,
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
        model: Any model, or `Worlds` for one that each path draws anew.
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
    worlds = model if isinstance(model, Worlds) else None
    model, times = model_and_times(checked_example(model), ts, inputs, entrant=feedback)
    if feedback is not None:
        feedback = cast(feedback, times.ts.dtype)
        check_reads(model, feedback.filter, as_seen_by(feedback, times), "the filter")
        feedback.filter.validate_run(as_seen_by(feedback, times))
    paths = None if paths is None else as_count(paths, "paths")
    if solver is not None:
        import diffrax

        check_type(solver, diffrax.AbstractSolver, "solver", "such as diffrax.Heun()")
        check_type(model.signal, SDE, "With solver=, the signal", "an fx.SDE")
        if not model.has_gaussian_steps:
            raise ValueError("A diffrax solver cannot draw jumps. Drop solver=.")
        if model.cross_cov is not None:
            raise ValueError(
                "A diffrax solver cannot correlate the noises. Drop solver=."
            )
        model.check_flat("A diffrax solver", "the built-in steps")
    drawn, (finite, cautions) = each_path(
        _one_path,
        _SimulationJob(
            worlds or model, times, as_key(key), as_path(path), solver, feedback
        ),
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


class _SimulationJob(NamedTuple):
    world: Model | Worlds
    times: Times
    key: PRNGKeyArray
    first: Array  # The number of the first path.
    solver: "diffrax.AbstractSolver | None"
    feedback: Feedback | None


def _tables(job: _SimulationJob) -> Times:
    return job.times


def _one_path(
    job: _SimulationJob, path: Array
) -> tuple[Trajectory, tuple[Bool[Array, ""], Cautions]]:
    """The path, whether it is finite, and its cautions."""
    seed = seed_from(job.key)
    model = model_on_path(job.world, seed, job.first + path, job.times.ts.dtype)
    if job.solver is None:
        source = Simulated(model, seed)
    else:
        leave_to_xla("it is given a diffrax solver")
        source = ByDiffrax(model, seed, job.solver, job.key)
    if job.feedback is None and model.size > _MOST_IN_KERNEL:
        leave_to_xla(f"it simulates more than {_MOST_IN_KERNEL} states")
    entrants = [] if job.feedback is None else [job.feedback]
    world = World.prepared(source, entrants, job.times, job.first + path, job.key)
    assert isinstance(world.source, Simulated)
    motion = world.source.simulator.model.motion

    def keep(row: WorldRow) -> Keep:
        given = row.given
        cautions = given.cautions
        u = None
        if row.carry.filters:
            (loop,) = row.carry.filters
            u = loop.u
            cautions = row.cautions(0) | policy_caution(job.feedback, loop.verdict.result)
        if job.solver is None:
            step = row.step.given(row.carry.source.history)
            cautions = merged(cautions, motion.cautions(step))
        y = without_odds(given.y, given.odds)
        x = given.truth
        if not model.is_driven_by_gaussians:
            x = without_odds(x, given.odds)
        drawn = Trajectory(x, y, u, modes=row.carry.source.mode)
        return Keep((~row.carry.source.is_sound, cautions), drawn)

    _, kept = over_rows([world], keep, stores=True)
    has_failed, cautions = kept.total
    drawn = kept.rows
    if job.feedback is not None:
        drawn = dataclasses.replace(
            drawn, first_u=jnp.asarray(world.times.input(0))[None]
        )
    return drawn, (~has_failed, cautions)
