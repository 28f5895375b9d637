"""`fit`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import as_count, as_key
from .._checks.errors import NumericalError, warn
from .._checks.precision import cast, compiled
from .._checks.tracing import is_tracing
from .._display.progress import progress
from .._engine import each_path
from .._filters.base import AbstractFilter
from .._running.forward import Job, one_path
from .._running.setup import Data, as_data
from .._running.verbs import run
from .parameters import Coordinates, Parameters

# Where a variance heads for zero the likelihood is flat, and a long step gets lost there.
_OPTIMIZER = optax.lbfgs(
    linesearch=optax.scale_by_zoom_linesearch(
        20, max_learning_rate=4.0, initial_guess_strategy="one"
    )
)


@dataclasses.dataclass(frozen=True, repr=False)
class Fitted:
    """What `fit` returns.

    Attributes:
        filter: The filter with the fitted parts.
        log_likelihood: Its log-likelihood, (), summed over a batch.
        history: The log-likelihood at each step, (steps,).
        converged: Whether the gradient vanished, to the precision in use.
    """

    filter: Any
    log_likelihood: float
    history: Float[np.ndarray, " steps"]
    converged: bool

    def __repr__(self) -> str:
        return (
            f"Fitted({type(self.filter).__name__}, log_likelihood="
            f"{self.log_likelihood:.7g}, steps={len(self.history)}, converged={self.converged})"
        )


def fit(
    filter: AbstractFilter,
    ts: Any,
    ys: Any,
    *,
    where: Callable[[Any], Any],
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    steps: int = 200,
) -> Fitted:
    """Maximise the readings' log-likelihood over part of a filter, by L-BFGS.

    Args:
        filter: The start. It must compute a log-likelihood.
        ts: The times, (T,).
        ys: The readings: (T, m), (T,) or (B, T, m), with NaN for what is missing.
        where: Picks the part to fit, as in `equinox.tree_at`. Nothing else moves.
            Scales stay positive and covariances valid, and a zero variance stays zero.
        inputs: Known inputs, as for `run`.
        key: For a filter that draws random numbers.
        steps: The most updates to take.
    """
    if is_tracing():
        raise TypeError("fit compiles its own steps. Call it outside jit, vmap and grad.")
    data, steps = as_data(filter, ts, ys, inputs), as_count(steps, "steps")
    readings = int(jnp.sum(~jnp.isnan(data.ys)))
    if not readings:
        raise ValueError("Every reading is missing, so there is nothing to fit.")
    parameters = Parameters(filter, where, data.ys.dtype)
    if run(filter, ts, ys, inputs=inputs, key=key).log_likelihood is None:
        raise TypeError(
            f"A {type(filter).__name__} has no likelihood to fit. Use a filter that "
            "carries a covariance, or tune."
        )
    problem = (parameters, data, None if key is None else as_key(key))
    eps = float(jnp.finfo(data.ys.dtype).eps)
    at = best = parameters.origin
    likelihood = -np.inf
    # A step of length zero gives the first value and gradient with no second program.
    state = cast(_OPTIMIZER.init(at), data.ys.dtype)
    probed = _step(problem, at, state)[1]
    first = {name: optax.tree.get(probed, name) for name in ("value", "grad")}
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(first)):
        raise NumericalError(
            "The log-likelihood has no finite gradient at the start. Look for a square "
            "root or a norm that the model takes at zero, or start elsewhere."
        )
    state, history, slope = optax.tree.set(state, **first), [], np.inf
    for _ in progress(range(steps), steps, "fit"):
        following, state, value, steepness = _step(problem, at, state)
        history.append(-float(value))
        if history[-1] >= np.nanmax(history) - 4 * eps * abs(history[0]):
            best, slope, likelihood = at, float(steepness) / readings, history[-1]
        stalled = len(history) > 5 and not max(history[-5:]) > max(history[:-5])
        if slope < max(1e-8, 10 * eps) or stalled:
            break
        at = following
    converged = slope < max(1e-4, eps ** (1 / 3))
    if not converged:
        warn(
            f"fit stopped after {len(history)} steps with a gradient of {slope:.2g} per "
            f"reading. Try {'more steps' if len(history) == steps else 'another start'}, "
            "or float64."
        )
    return Fitted(parameters.at(best), likelihood, np.asarray(history), converged)


@compiled
def _step(
    problem: tuple[Parameters, Data, Any], at: Coordinates, state: Any
) -> tuple[Coordinates, Any, Array, Array]:
    """The next point and state, then the loss and the gradient's size at this point."""
    parameters, data, key = problem

    def loss(at: Coordinates) -> Array:
        estimate = each_path(
            one_path, Job(data._replace(filter=parameters.at(at)), key), data.paths
        )[0]
        assert estimate.log_likelihood is not None
        return jnp.where(
            jnp.any(estimate.result != 0), jnp.inf, -jnp.sum(estimate.log_likelihood)
        )

    value, grad = (optax.tree.get(state, name) for name in ("value", "grad"))
    updates, state = _OPTIMIZER.update(
        grad, state, at, value=value, grad=grad, value_fn=loss
    )
    following: Any = optax.apply_updates(at, updates)
    return following, state, jnp.asarray(value), optax.tree.norm(grad)
