"""What every signal provides."""

import abc
from typing import ClassVar, NoReturn, Self

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._checks.capabilities import Feature, filters_for
from ..._numerics.factor import AbstractFactor
from ..maps import Map
from ..shapes import output_size
from ..times import Step


class AbstractSignal(eqx.Module):
    """Any way for a state (n,) to move. Subclasses give `sample`.

    That is enough for `simulate`, `monte_carlo`, `tune`, `Particle`, `EnsembleKalman` and
    `bounds.optimal`. Keep its parameters in fields. A gradient passes through the draw,
    and is refused for a field or a state at which the draw jumps, as a coin's does.
    """

    _feature: ClassVar[Feature] = Feature.OWN_SIGNAL  # What a filter must take.

    @abc.abstractmethod
    def sample(
        self,
        t: Float[Array, ""],
        x: Float[Array, " n"],
        u: Array | None,
        dt: Float[Array, ""],
        key: PRNGKeyArray,
    ) -> Float[Array, " n"]:
        """A draw (n,) of the state at t + dt, from x (n,) at t under the input u."""

    @property
    def parts(self) -> dict[str, Map]:
        """Its matrices and its functions of (t, x, u), by their names."""
        return {"sample": lambda t, x, u: self.sample(t, x, u, 1 + 0 * x[0], _any_key())}

    @property
    def function(self) -> Map:
        """The drift or the transition, for what needs one."""
        self.refuse("A filter or a bound that works on the signal's function")

    def noise_factor(
        self, t: Array, x: Array, u: Array | None, d: int | None = None
    ) -> AbstractFactor:
        """The covariance (d, d) of the noise that is added to `function`, if there is one."""
        self.refuse("A filter or a bound that works on the signal's noise")

    def at(self, step: Step) -> Self:
        """With the matrices for this step, where they are stacked over time."""
        return self

    def check(self, x: Array, u: Array | None, d: int) -> None:
        """Refuse shapes that do not fit a state like x, of tangent size d."""
        form = "sample(t, x, u, dt, key)"
        size = output_size(self.parts["sample"], "signal's sample", x, u, form)
        if size != len(x):
            raise ValueError(
                f"The signal's sample gives {size} components, but the prior gives the "
                f"state {len(x)}. Make it return shape ({len(x)},)."
            )

    @property
    def words(self) -> str:
        """What a message calls it."""
        return f"a {type(self).__name__} signal"

    def refuse(self, user: str) -> NoReturn:
        """Say that `user` cannot take this kind of signal, and what can."""
        bank = "InteractingModels.of(model), " * (self._feature is Feature.MODES)
        raise ValueError(
            f"{user} cannot take {self.words}. Use {bank}"
            f"{filters_for(self._feature)}. For a bound, use bounds.optimal."
        )


def _any_key() -> PRNGKeyArray:
    return jax.random.key(0)
