"""Filtering one reading at a time, for live data."""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import as_key, as_positive
from .._checks.precision import cast, compiled
from .._filters.base import AbstractFilter, Notes, State
from .._filters.kalman import Kalman
from .._filters.stepping import advance, start
from .._model.model import prepare
from .._model.sensors import Continuous
from .._model.times import Times
from .._model.timestamps import as_numbers, as_times, in_seconds
from .forward import diagnose, step_to
from .reporting import raise_on_failure, warn_of
from .setup import as_rows, check_filter, count_readings, model_and_times


class Online:
    """A filter that takes its readings as they arrive, and gives what `run` would.

    `step` returns a new object and leaves this one as it was, also when it raises. So
    a step without a reading is a forecast that can be thrown away.

    Args:
        filter: Any filter.
        key: For a filter that draws random numbers.
        period: The usual time between readings. `Kalman(steady=True)` needs it.

    Attributes:
        t: The time of the last step, or `None`.
        mean: The estimate, (n,).
        cov: Its covariance (n, n), or `None`.
        innovation: Of the last reading, (m,), or `None`.
        nis: Of the last reading, (), or `None`.
        log_likelihood: Of all the readings so far, or `None`.
        rows: How many steps have been taken.
    """

    def __init__(
        self,
        filter: AbstractFilter,
        *,
        key: PRNGKeyArray | None = None,
        period: float | None = None,
    ):
        check_filter(filter)
        if period is None and isinstance(filter, Kalman) and filter.steady:
            raise ValueError("A steady filter depends on the step. Pass period=.")
        self._period = 1.0 if period is None else float(as_positive(period, "period", 0))
        self._filter, self._key = filter, None if key is None else as_key(key)
        self._first = self._input = self._state = None
        self.t: Any = None
        self.mean: Float[Array, " n"] = filter.model.prior.mean
        self.cov: Float[Array, "n n"] | None = filter.model.prior.cov
        self.innovation: Float[Array, " m"] | None = None
        self.nis: Float[Array, ""] | None = None
        self.log_likelihood: float | None = None
        self.rows = 0

    def step(self, t: Any, y: Any = None, u: Any = None) -> "Online":
        """Move to time t and take the reading y (m,), if any, under the input u.

        The first step is where the prior stands.
        """
        new = copy.copy(self)
        y = np.nan if y is None else as_numbers(y, "y")
        if self._state is None:
            new._begin(t, y, u)
        assert new._state is not None
        filter, dtype = new._filter, new._state.mean.dtype
        if np.ndim(y) == 0 and np.isnan(y):
            y = np.full(new._readings, np.nan)
        row = as_rows(np.atleast_1d(y)[None], "y", 1, new._readings, dtype)
        seconds = in_seconds([new._first, new.t, t])[1:]
        if seconds[1] < seconds[0]:
            raise ValueError(
                f"A reading at t = {t} came after t = {new.t}. Drop it, or step again "
                "from an earlier Online object."
            )
        if (u is None) != (new._input is None):
            raise ValueError("Give the input u at every step, or at none.")
        inputs = None if u is None else np.array([new._input, u])
        distinct = self.rows > 0 and isinstance(filter.model.sensor, Continuous)
        times = dataclasses.replace(
            as_times(seconds, inputs, dtype, distinct), regular=True
        )
        state, cov, notes, code = _step(
            filter, new._state, times, row, np.int32(self.rows)
        )
        name = type(filter).__name__
        raise_on_failure(None, name, code, self.rows, hint="")
        warn_of(name, notes.cautions, 1)
        new._state, new._input, new.t, new.rows = state, u, t, self.rows + 1
        new.mean, new.cov = state.mean, cov
        new.innovation, new.nis = notes.innovation, notes.nis
        if notes.log_likelihood is not None:
            new.log_likelihood = (self.log_likelihood or 0.0) + float(
                notes.log_likelihood
            )
        return new

    def _begin(self, t: Any, y: Any, u: Any) -> None:
        inputs = None if u is None else np.asarray(u)[None]
        like = y if isinstance(y, np.ndarray | jax.Array) and np.ndim(y) else None
        _, times = model_and_times(self._filter.model, [t], inputs, like)
        times = dataclasses.replace(
            times, period=jnp.full_like(times.period, self._period)
        )
        self._filter = cast(self._filter, times.ts.dtype)
        self._readings = count_readings(self._filter.model, times)
        self._state = _start(self._filter, times, self._key)
        self._filter._check(times)
        self._first = self.t = t
        self._input = u

    def __repr__(self) -> str:
        name = type(self._filter).__name__
        return f"Online({name}, rows={self.rows}, t={self.t}, mean={self.mean})"


@compiled
def _start(filter: AbstractFilter, times: Times, key: PRNGKeyArray | None) -> State:
    return start(prepare(filter, times), times, key)


@compiled
def _step(
    filter: AbstractFilter, state: State, times: Times, row: Array, index: Any
) -> tuple[State, Array | None, Notes, Array]:
    """`times` holds the last row and this one."""
    step = step_to(filter, times, jnp.asarray(1), ~jnp.isnan(row[0]))
    step = dataclasses.replace(step, index=index)
    state, (_, notes) = advance(prepare(filter, times), state, row[0], step, times)
    code = diagnose(state, notes.code, jnp.any(jnp.isinf(row[0]) & step.seen))
    return state, state._matrix, notes, code
