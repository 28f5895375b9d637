"""The ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._checks.arguments import as_count, as_positive, check_type
from ..._checks.constraints import GENTLE_SCALE
from ..._checks.errors import Caution, Cautions
from ..._engine import leave_to_xla
from ..._model.model import Model
from ..._model.times import Step
from ..._numerics.linalg import is_small, safe_sqrt
from ..._numerics.loops import anywhere
from ..._numerics.random import Stream
from . import symmetric
from .analysis import (
    Analysed,
    directions,
    has_many_members,
    projected,
    surprise_of,
    turned,
    turned_analysis,
)
from .base import AbstractEnsemble, Background, Ensemble
from .localisation import GaspariCohn, Nearest

_CUT_SHORT = Caution(
    13,
    "more readings lie within reach of a state than it may use. Raise "
    "GaspariCohn(neighbours=).",
)


class EnsembleKalman(AbstractEnsemble):
    """A square-root filter on N members, in memory linear in the state's size n.

    With the anomalies X (N, d) of the members, and Y (N, m) of their readings in units of
    the noise, both over sqrt(N - 1), and the innovation e in those units:

        T = (I + Y Yᵀ)^(-1/2),    m ← m + Xᵀ T² Y e,    X ← (I + (inflation - 1) Π) T X.

    Π projects on the columns of Y, so what the readings do not touch is not inflated.

    `run` needs a key for it. Above 256 states an `Estimate` holds `variances` and `std`
    in place of `cov`. With too few members for a full covariance, the NEES uses the
    variances alone.

    Args:
        model: Any model with a `Sampled` or `Continuous` sensor.
        members: N.
        inflation: Multiplies the anomalies that a row reads, (). `tune` can train it.
        localisation: A `GaspariCohn`. Each state then has an update of its own, from
            the readings near it.
        rotate: Whether to turn the anomalies at random after each reading, which keeps
            their mean and covariance and stops one member from carrying all the spread.
            Without localisation it is quicker too, as any root can then stand for T.
    """

    members: int = eqx.field(static=True)
    inflation: Float[Array, ""] = eqx.field(metadata=GENTLE_SCALE)
    localisation: GaspariCohn | None
    rotate: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        members: int,
        inflation: ArrayLike = 1.0,
        localisation: GaspariCohn | None = None,
        *,
        rotate: bool = True,
    ):
        self.model = model
        self.members = as_count(members, "members", 2)
        self.inflation = as_positive(inflation, "inflation", 0)
        self.localisation = localisation
        self.rotate = bool(rotate)

    def __check_init__(self) -> None:
        if self.localisation is not None:
            example = "an fx.GaspariCohn(half_width, distance)"
            check_type(self.localisation, GaspariCohn, "localisation", example)

    @property
    def _is_local(self) -> bool:
        return self.localisation is not None

    def _layout(self, readings: int) -> Nearest | None:
        d = self.model.dimension
        if self._is_local or not self.rotate:
            leave_to_xla("its symmetric root takes eigenvectors")
        elif not (is_small(d + readings) and has_many_members(self.members, d, readings)):
            leave_to_xla("it has many states and readings, or too few members for them")
        return self.localisation and self.localisation.nearest(d, readings)

    def _analysed(
        self, background: Background, ensemble: Ensemble, step: Step
    ) -> tuple[Analysed, Cautions]:
        _, before, scatter, e = background
        stream = Stream(ensemble.seed, jnp.asarray(self.members), step.index)
        cautions = {}
        if self.rotate and not self._is_local:
            shift, offsets, surprise = turned_analysis(
                before, scatter, e, self.inflation, stream
            )
        else:
            shift, offsets = self._symmetric(background, ensemble.layout)
            offsets = turned(offsets, stream) if self.rotate else offsets
            surprise = surprise_of(scatter, e)
        if self.localisation is not None:
            distances = ensemble.layout.distances
            is_cut = jnp.any(self.localisation.weights(distances[:, -1]) > 1e-3)
            cautions[_CUT_SHORT] = is_cut & (distances.shape[1] < len(e))
        offsets = jnp.where(jnp.any(step.seen), offsets, before)
        return Analysed(shift, offsets, surprise), cautions

    def _symmetric(
        self, background: Background, nearest: Nearest | None
    ) -> tuple[Float[Array, " d"], Float[Array, "N d"]]:
        """The shift of the mean, and the new anomalies."""
        _, offsets, scatter, e = background
        touched = directions(scatter)

        def analysed(
            root: Callable, offsets: Array, scatter: Array, touched: Array, e: Array
        ) -> tuple[Array, Array]:
            transform = root(scatter, e)
            shift = transform.weights @ offsets / math.sqrt(self.members - 1)
            offsets = transform.shrink(offsets)
            return shift, offsets + (self.inflation - 1) * projected(touched, offsets)

        def by(root: Callable) -> tuple[Array, Array]:
            if self.localisation is None or nearest is None:
                return analysed(root, offsets, scatter, touched, e)

            def locally(state: tuple[Array, Array, Array]) -> tuple[Array, Array]:
                own, near, weights = state
                read, reach = (x[:, near] * weights[None] for x in (scatter, touched))
                return analysed(root, own, read, reach, e[near] * weights)

            weights = safe_sqrt(self.localisation.weights(nearest.distances))
            states = (offsets.T, nearest.readings, weights)
            shift, moved = jax.lax.map(locally, states, batch_size=256)
            return shift, moved.T

        if (len(e) if nearest is None else nearest.readings.shape[1]) < self.members / 2:
            return by(symmetric.carefully)  # Among so few readings it is quicker too.
        return jax.lax.cond(
            anywhere(symmetric.is_sharp(scatter)),
            functools.partial(by, symmetric.carefully),
            functools.partial(by, symmetric.quickly),
        )
