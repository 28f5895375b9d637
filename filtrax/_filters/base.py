"""The abstract filter: all that the verbs know about any filter."""

import abc
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks.arguments import check_type
from .._checks.capabilities import Feature, filters_for
from .._checks.errors import Cautions, merged
from .._display.words import describe, lines
from .._model.model import Model
from .._model.times import Step, Times, count_rows, take
from .._numerics.factor import AbstractFactor, Factor, factor_of
from ..laws import Belief, Jacobian
from .fitting import fit_sensor
from .standardised import Standardised


class Notes(eqx.Module):
    """What a filter has to say about one step. Every field is optional.

    Attributes:
        innovation: The reading minus its prediction, (m,).
        nis: The normalised innovation squared, ().
        log_likelihood: The log density of this reading given those before, ().
        code: A `Result`, (). Anything but zero fails the run at this row.
        extras: Arrays that `run(..., extras=True)` stacks over time, by name.
        cautions: Messages to warn with, each with a flag () that says whether it applies.
        dropped: From `predict`: what rounding dropped from the mean's move, (n,). The run
            keeps it, and adds it to the mean once that can hold it.
        rejected: From `update`: which readings it left out, (m,). They then count as gaps.
        standardised: Each residual in its own standard deviations, for `diagnose`.
        nis_by_sensor: The share of the NIS, (), of each member of `Sensors`, by name.
    """

    innovation: Float[Array, " m"] | None = None
    nis: Float[Array, ""] | None = None
    log_likelihood: Float[Array, ""] | None = None
    code: Int[Array, ""] | None = None
    extras: dict[str, Array] = eqx.field(default_factory=dict)
    cautions: Cautions = eqx.field(default_factory=dict)
    dropped: Float[Array, " n"] | None = None
    rejected: Bool[Array, " m"] | None = None
    nis_by_sensor: dict[str, Float[Array, ""]] | None = None
    standardised: Standardised | None = None

    def then(self, after: "Notes") -> "Notes":
        """These notes with later ones. The first failure and every caution are kept."""
        code = after.code
        if self.code is not None:
            code = (
                self.code if code is None else jnp.where(self.code != 0, self.code, code)
            )
        return dataclasses.replace(
            after,
            code=code,
            extras=self.extras | after.extras,
            cautions=merged(self.cautions, after.cautions),
            dropped=self.dropped if after.dropped is None else after.dropped,
            rejected=self.rejected if after.rejected is None else after.rejected,
        )

    def with_cautions(self, cautions: Cautions) -> "Notes":
        """These notes with more cautions, each with a flag ()."""
        return dataclasses.replace(self, cautions=merged(self.cautions, cautions))


class State(eqx.Module):
    """What a filter knows at one time. Its shapes stay the same from step to step.

    Attributes:
        mean: The estimate, (n,).
        cov: Its covariance (d, d), or only its variances (d,), if the filter has them.
            The library's filters keep a factor here, and take a matrix too.
        memory: Any other arrays that the filter carries.
        notes: About the step just taken. They are collected, and not passed on.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "d *d"] | Factor | None = None
    memory: PyTree = None
    notes: Notes | None = None
    # An earlier release had this field, in which a filter only ever saw `None`.
    ledger: dataclasses.InitVar[None] = None

    @property
    def cov_matrix(self) -> Float[Array, "d *d"] | None:
        """`cov` as a plain array."""
        return self.cov.matrix if isinstance(self.cov, Factor) else self.cov

    @property
    def cov_factor(self) -> AbstractFactor | None:
        """`cov` as a triangular factor."""
        if self.cov is None or isinstance(self.cov, Factor):
            return self.cov
        return factor_of(self.cov, len(self.cov))


def belief_of(state: State) -> Belief:
    if state.cov is None:
        raise TypeError(
            "This filter needs a state with a covariance. Pass fx.State(mean, cov, memory)."
        )
    return Belief(
        state.mean, state.cov if isinstance(state.cov, Factor) else Factor.of(state.cov)
    )


def _as_model(model: Model) -> Model:
    check_type(model, Model, "A filter's model", "an fx.Model")
    return model


class AbstractFilter(eqx.Module):
    """A filter for one path, as predict then update, on a state (n,) and readings (m,).

    Subclass it, and `run`, `monte_carlo` and `tune` batch, compile and differentiate it.
    Only `init`, `predict` and `update` must be given.

    Attributes:
        model: The model that the filter was designed for.
    """

    model: Model = eqx.field(converter=_as_model)

    def __repr__(self) -> str:
        return f"{lines(describe(self, ('model',)), {})} on a {self.model!r}"

    @abc.abstractmethod
    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        """The state at the first time, before any reading: a mean of shape (n,)."""

    @abc.abstractmethod
    def predict(self, state: State, step: Step) -> State:
        """Move the state, of mean (n,), from `step.t_before` to `step.t`."""

    @abc.abstractmethod
    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        """Take in the reading y (m,), which is NaN where `step.seen` is false.

        A continuous sensor's increment arrives divided by `step.dt`, as a sample of h.
        """

    def expected_function(
        self, state: State, step: Step
    ) -> tuple[Float[Array, " m"], Float[Array, "m m"] | None]:
        """The mean (m,) and covariance (m, m) of the sensor's function under the state."""
        if state.cov is None or jnp.ndim(state.cov_matrix) < 2:  # type: ignore[arg-type]
            return self.model.read(state.mean, step), None
        return fit_sensor(self.model, Jacobian(), belief_of(state), step).moments(
            belief_of(state)
        )

    def normalised_error(
        self, state: State, error: Float[Array, " d"]
    ) -> Float[Array, ""] | None:
        """eᵀ P⁻¹ e for an error e (d,), or `None` for a filter without a covariance."""
        factor = state.cov_factor
        return None if factor is None else factor.mahalanobis(error)

    def validate_run(self, times: Times) -> None:
        """Refuse, before a run, what only the values and not the shapes show to be wrong."""

    @property
    def is_gaussian(self) -> bool:
        """Whether `mean` and `cov` are all that it knows, and it reports a likelihood."""
        return False

    @property
    def is_linear_in_readings(self) -> bool:
        """If so, noise of infinite variance gives it an infinite error."""
        return False


class AbstractSmoother(AbstractFilter):
    """A filter that can also go back through its states, for `smooth`.

    Subclasses give `retrace`, beside the three methods of every filter.
    """

    def recording(self, state: State) -> State:
        """The state as it should enter each row, when all states are being kept."""
        return state

    @abc.abstractmethod
    def retrace(self, states: State, rows: "Rows") -> State:
        """From the states after each row, of means (T, n), those given all the readings.

        Every array in `states`, those of `memory` too, has a first axis of T rows. Return
        `State(means, covs)`, with the shapes (T, n) and (T, d, d), or with no covs.
        Its `notes` may hold cautions, and a `code` (T,) that fails a row.
        """

    def draw_paths(
        self, states: State, rows: "Rows", key: PRNGKeyArray, draws: int
    ) -> State:
        """As `retrace`, but the mean holds paths (draws, T, n) given all the readings."""
        raise cannot_draw(self)


def cannot_draw(filter: AbstractFilter) -> TypeError:
    return TypeError(
        f"sample cannot draw paths from a {type(filter).__name__}. Use "
        f"{filters_for(Feature.SAMPLE)}."
    )


class Rows(eqx.Module):
    """A whole run, as `update` saw it. `rows[k]` is row k's reading (m,) and its `Step`.

    Attributes:
        times: Of all T rows.
        samples: The readings, (T, m).
        seen: Which of them are there, (T, m).
    """

    times: Times
    samples: Float[Array, "T m"]
    seen: Bool[Array, "T m"]

    def __getitem__(self, row: Array) -> tuple[Float[Array, " m"], Step]:
        return take(self.samples, row), self.times.step(row, take(self.seen, row))

    @property
    def numbers(self) -> Int[Array, " T"]:
        """0, 1, ..., T - 1, to scan over."""
        return jax.lax.iota(jnp.int32, count_rows(self.times))
