"""The abstract filter: all that the verbs know about any filter."""

import abc

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks.arguments import check_type
from .._model.model import Model
from .._model.times import Step, Times
from .._numerics.factor import Factor


class Notes(eqx.Module):
    """What a filter has to say about one step. Every field is optional.

    Attributes:
        innovation: The reading minus its prediction, (m,).
        nis: The normalised innovation squared, ().
        log_likelihood: The log density of this reading given those before, ().
        code: A `Result`, (). Anything but zero fails the run at this row.
        extras: Arrays that `run(..., extras=True)` stacks over time, by name.
        cautions: Messages to warn with, each with a flag () that says whether it applies.
    """

    innovation: Float[Array, " m"] | None = None
    nis: Float[Array, ""] | None = None
    log_likelihood: Float[Array, ""] | None = None
    code: Int[Array, ""] | None = None
    extras: dict[str, Array] = eqx.field(default_factory=dict)
    cautions: dict[str, Bool[Array, ""]] = eqx.field(default_factory=dict)


class State(eqx.Module):
    """What a filter knows at one time. Its shapes stay the same from step to step.

    Attributes:
        mean: The estimate, (n,).
        cov: Its covariance (n, n), if the filter has one. The library's filters keep
            a triangular factor here.
        memory: Anything else that the filter carries.
        notes: About the step just taken. They are collected, and not passed on.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"] | Factor | None = None
    memory: PyTree = None
    notes: Notes | None = None

    @property
    def _matrix(self) -> Float[Array, "n n"] | None:
        return self.cov.matrix if isinstance(self.cov, Factor) else self.cov

    @property
    def _factor(self) -> Factor | None:
        if self.cov is None or isinstance(self.cov, Factor):
            return self.cov
        return Factor.of(self.cov)


def _as_model(model: Model) -> Model:
    check_type(model, Model, "A filter's model", "an fx.Model")
    return model


class AbstractFilter(eqx.Module):
    """A filter for one path, as predict then update, on a state (n,) and readings (m,).

    Subclass it, and `run`, `monte_carlo` and `tune` batch, compile and differentiate it.

    Attributes:
        model: The model that the filter was designed for.
    """

    model: Model = eqx.field(converter=_as_model)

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

    def _check(self, times: Times) -> None:
        """Refuse what only the values, not the shapes, show to be wrong."""

    @property
    def _is_linear_in_readings(self) -> bool:
        return False
