"""`fit`."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from ..._checks.arguments import as_count, as_key
from ..._checks.errors import NumericalError, warn
from ..._checks.precision import cast
from ..._checks.tracing import is_tracing
from ..._data.arrays import NumbersLike, as_numbers
from ..._data.times import TimesLike, dtype_for
from ..._data.tracks import Tracks
from ..._data.whole import as_log
from ..._driver.reporting import warn_of
from ..._driver.setup import check_filter, check_inputs_are_used
from ..._engine import one_call
from ..._filters.base import AbstractFilter
from ..._filters.gaussian.gate import has_gate
from ..._verbs.run import run
from ..._verbs.tracks import pooled
from ..listing import Listing
from ..parameters import Parameters
from .likelihood import Surface
from .maximise import Peak, maximise
from .uncertainty import standard_errors

if TYPE_CHECKING:
    import pandas

_F = TypeVar("_F", bound=AbstractFilter)


@dataclasses.dataclass(frozen=True, repr=False)
class Fitted(Generic[_F]):
    """What `fit` returns.

    Attributes:
        filter: The filter with the fitted parts.
        log_likelihood: Its log-likelihood, (), summed over a batch.
        history: The log-likelihood at each step, (steps,).
        converged: Whether this is a maximum: no Newton step, and no other size of any one
            scale, gains 0.001. For a filter that draws random numbers, a quadratic through
            its values under many keys promises under about 0.1.
        stderr: The standard errors, in the form that `where` picks. They come from the
            likelihood's curvature. Where that misleads, as when a variance may be zero,
            they are widened until 1.96 of them span the 95% profile-likelihood interval.
            They are infinite for what the data cannot tell. With more than 200 parameters,
            or 12 for a filter that draws random numbers, this is `None`.
        parameters: How many numbers were free, with each state of infinite variance.
    """

    filter: _F
    log_likelihood: float
    history: Float[np.ndarray, " steps"]
    converged: bool
    stderr: PyTree = None
    parameters: int = 0
    _listing: Listing = Listing([], {})

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each number that was free: its value and standard error, (k, 2)."""
        return self._listing.frame()

    def _repr_html_(self) -> str:
        return self._listing.table(repr(self)).html()

    @property
    def aic(self) -> float:
        """Akaike's criterion (), 2 `parameters` - 2 `log_likelihood`. Lower is better."""
        return 2 * (self.parameters - self.log_likelihood)

    def __repr__(self) -> str:
        return (
            f"Fitted({type(self.filter).__name__}, log_likelihood={self.log_likelihood:.7g}, "
            f"aic={self.aic:.7g}, steps={len(self.history)}, converged={self.converged})"
        )


@one_call
def fit(
    filter: _F,
    ts: TimesLike,
    ys: NumbersLike = None,
    *,
    where: Callable[[_F], PyTree],
    inputs: NumbersLike = None,
    key: PRNGKeyArray | None = None,
    steps: int = 500,
) -> Fitted[_F]:
    """Maximise the readings' log-likelihood over part of a filter.

    It works in float64, with SciPy's L-BFGS and Newton methods, and gives the filter
    back in its own precision.

    Args:
        filter: The start. It must compute a log-likelihood.
        ts: The times, (T,), or (B, T) for a batch whose paths have their own. In place of
            `ts`, `ys` and `inputs`, pass `Tracks`, or what `merge` or `read_csv` gives.
        ys: The readings: (T, m), (T,) or (B, T, m), with NaN for what is missing.
        where: Picks the part to fit, as in `equinox.tree_at`, or entries of it. Nothing
            else moves. Scales stay positive and covariances valid, and a zero variance
            stays zero.
        inputs: Known inputs, as for `run`.
        key: For a filter that draws random numbers.
        steps: The most updates to take.
    """
    check_filter(filter)
    if is_tracing():
        raise TypeError("fit compiles its own steps. Call it outside jit, vmap and grad.")
    if has_gate(filter):
        raise ValueError(
            "A gate leaves the readings that fit worst out of the likelihood, so a model that "
            "rejects more can score better. Fit the filter without gate=, on "
            "np.where(estimate.rejected, np.nan, ys)."
        )
    steps = as_count(steps, "steps")
    key = None if key is None else as_key(key)
    log = ts[ts.ids[0]] if isinstance(ts, Tracks) else as_log(ts, ys, inputs)
    dtype = dtype_for(filter.model, log.ts, as_numbers(log.ys, "ys"))
    with jax.enable_x64(True):
        parameters = Parameters(filter, where, np.float64)
        batches = pooled(parameters.start, ts, ys, inputs)
        data = batches[0]
        if all(np.isnan(own.ys).all() for own in batches):
            raise ValueError("Every reading is missing, so there is nothing to fit.")
        check_inputs_are_used(filter, data.times)
        parameters.start.validate_run(data.times)
        surface = Surface(parameters, batches, key)
        if not surface.size:
            raise ValueError(
                "All that where picks is a zero scale, which stays zero. Start it off zero."
            )
        if not np.isfinite(surface(np.zeros(surface.size))[0]):
            # If the run itself fails, this says where.
            run(parameters.start, ts, ys, inputs=inputs, key=key)
            raise NumericalError(
                "The log-likelihood has no finite gradient at the start. Look for a square "
                "root or a norm that the model takes at zero, or start elsewhere."
            )
        peak = maximise(surface, steps)
        errors = standard_errors(
            surface, peak.hessian, peak.converged and not peak.is_noisy
        )
        count = int(np.linalg.matrix_rank(_balanced(surface.slopes))) + len(
            filter.model.prior.diffuse or ()
        )
        found = surface.parameters.start
        warn_of(
            type(filter).__name__, surface.cautions(), sum(len(x.ys) for x in batches)
        )
        listing = Listing.of(
            surface.parameters,
            value=surface.parameters.picked(found),
            stderr=None if errors is None else surface.as_arrays(errors),
        )
        if errors is not None:
            nothing = jax.tree.map(
                lambda x: 0 * np.nan_to_num(x) if eqx.is_inexact_array(x) else x, found
            )
            errors = where(
                eqx.tree_at(surface.parameters.picked, nothing, surface.as_arrays(errors))
            )
        found = jax.tree.map(
            lambda x: np.asarray(x) if eqx.is_inexact_array(x) else x, found
        )
    if not peak.converged:
        warn(
            f"fit stopped after {len(peak.history) - 1} steps, short of a maximum. "
            f"Try {_advice(peak, steps)}."
        )
    history = -np.asarray(peak.history[1:] or peak.history)
    return Fitted(
        cast(found, dtype),
        -peak.history[-1],
        history,
        peak.converged,
        errors,
        count,
        listing,
    )


def _advice(peak: Peak, steps: int) -> str:
    if len(peak.history) > steps:
        return "more steps"
    if peak.is_noisy:
        return (
            "more particles or members, or at most 12 parameters, as this filter's "
            "likelihood is only an estimate"
        )
    return "another start"


def _balanced(slopes: np.ndarray) -> np.ndarray:
    """Each row in its own units."""
    sizes = np.abs(slopes).max(axis=1, keepdims=True)
    return slopes / np.where(sizes > 0, sizes, 1)
