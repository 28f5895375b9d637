"""One simulated step of an SDE, by a diffrax solver that the user chose."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._checks.tracing import depends_on
from .._model.maps import apply
from .._model.model import Model
from .._model.signals.gaussian import SDE
from .._model.times import Step
from .._numerics.angles import wrap
from .._numerics.linalg import safe_sqrt
from .sources import Simulated

if TYPE_CHECKING:
    import diffrax


class ByDiffrax(Simulated):
    solver: "diffrax.AbstractSolver"
    key: PRNGKeyArray

    def moved(self, x: Array, path: Array, step: Step) -> tuple[Array, None]:
        key = jax.random.fold_in(jax.random.fold_in(self.key, path), step.index)
        return _solved(self.simulator.model, self.solver, x, step, key), None


def _solved(model: Model, solver: Any, x: Array, step: Step, key: Array) -> Array:
    """One gap, in a time that runs from 0 to 1 so that no digit of `dt` is lost."""
    import diffrax

    signal = model.signal.at(step)
    u = step.u_before
    assert isinstance(signal, SDE)

    def noise(s: Any, x: Array, _: None = None) -> Array:
        columns = signal.noise_factor(step.t_before + s * step.dt, x, u).columns
        return columns * safe_sqrt(step.dt)

    if isinstance(solver, diffrax.AbstractStratonovichSolver) and depends_on(
        lambda x: noise(0.0, x), x
    ):
        raise ValueError(
            f"{type(solver).__name__} solves Stratonovich equations, but this is an Itô "
            "equation whose diffusion depends on the state. Use diffrax.Euler() or "
            "diffrax.ItoMilstein()."
        )
    steps = signal.substeps or 16
    brownian = diffrax.VirtualBrownianTree(
        0.0,
        1.0,
        0.5 / steps,
        jax.ShapeDtypeStruct(noise(0.0, x).shape[1:], x.dtype),
        key,
        _levy_area(solver),
    )
    drift = diffrax.ODETerm(
        lambda s, x, _: step.dt * apply(signal.drift, step.t_before + s * step.dt, x, u)
    )
    terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(noise, brownian))
    grid = jnp.linspace(0, 1, steps + 1, dtype=x.dtype)
    solution = diffrax.diffeqsolve(
        terms,
        solver,
        grid[0],
        grid[-1],
        None,
        x,
        stepsize_controller=diffrax.StepTo(grid),
        max_steps=steps,
    )
    assert solution.ys is not None
    return wrap(solution.ys[0], model.angles)


def _levy_area(solver: "diffrax.AbstractSolver") -> Any:
    """The least that the solver needs to know about the Brownian path."""
    import diffrax

    needed = getattr(solver, "minimal_levy_area", diffrax.AbstractBrownianIncrement)
    kinds = (
        diffrax.BrownianIncrement,
        diffrax.SpaceTimeLevyArea,
        diffrax.SpaceTimeTimeLevyArea,
    )
    return next(kind for kind in kinds if issubclass(kind, needed))
