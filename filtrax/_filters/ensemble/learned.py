"""A local ensemble filter whose anomalies and taper a small network corrects."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._checks.arguments import as_count, as_key, as_positive, check_type
from ..._checks.capabilities import Feature, filters_for
from ..._checks.constraints import GENTLE_SCALE, SCALE
from ..._checks.errors import Cautions
from ..._checks.host import to_device
from ..._checks.tracing import concrete
from ..._engine import leave_to_xla
from ..._model.model import Model
from ..._model.times import Step
from ..._numerics.linalg import divide, safe_sqrt
from .analysis import Analysed, solved, surprise_of
from .base import AbstractEnsemble, Background, Ensemble
from .localisation import nearest_readings, taper
from .network import Network

Field = Float[Array, " n"]
Anomalies = Float[Array, "n N"]  # States come first, so that a neighbour is a whole row.

_GENTLY = 0.3  # On the second network, whose effects build up from row to row.


class _Reach(NamedTuple):
    """For each state, its r nearest readings and what it makes of each."""

    readings: Int[Array, "n r"]
    weights: Float[Array, "n r"]  # Gaspari and Cohn's.
    closeness: Float[Array, "n r"]  # The same, at a quarter of the width.
    sharpness: Float[Array, "n r"]  # Multiplies a whitened reading.
    pull: Float[Array, "n r"]  # Multiplies the covariance with it.


class LearnedEnsemble(AbstractEnsemble):
    """A local ensemble filter for few members, which learns what so few cannot show.

    Each state has its own analysis, from the readings near it. With the state's anomalies
    x (N,), and Y (N, r) and e (r,) of those readings, as in `EnsembleKalman`:

        g = (I + Yᵀ Y)⁻¹ Yᵀ x,    m ← m + gᵀ e,    x ← x - Y g / (1 + |g| / sqrt(xᵀ Y g)).

    The last factor gives the state the Kalman filter's variance (Whitaker and Hamill, 2002).
    One network reshapes the anomalies from which g is formed, and another moves the members.
    Both see only a state's neighbours, and are the same for every state and member. A third
    corrects the taper. They start at zero, which leaves a classical localised filter.
    Train them with `tune(..., where=lambda f: f.network)`, on a few paths at a time.

    The cost is linear in n. A trained `network` also suits another number of members, or
    another grid with the same stencil. `run` needs a key.

    Args:
        model: Any model on a flat space, with independent `Sampled` or `Continuous` readings.
        members: N.
        distance: A function of the numbers of a state and of a reading, as in `GaspariCohn`.
        neighbours: (n, k), the numbers of the states around each, in one order: say, from
            three to its left to three to its right. At an edge, repeat a number.
        key: Draws the hidden layers.
        inflation: Multiplies the anomalies of a state that a reading reaches, ().
        half_width: Of the taper, (). By default, the radius of the neighbours plus the
            usual distance from a state to its second reading.
        readings: How many of the nearest readings each state uses, r.
        width: Of the hidden layers.
    """

    members: int = eqx.field(static=True)
    distance: Callable[[Array, Array], Array]
    neighbours: Int[Array, "n k"]
    inflation: Float[Array, ""] = eqx.field(metadata=GENTLE_SCALE)
    half_width: Float[Array, ""] | None = eqx.field(metadata=SCALE)
    readings: int = eqx.field(static=True)
    network: Network

    def __init__(
        self,
        model: Model,
        members: int,
        distance: Callable[[Array, Array], Array],
        neighbours: Int[ArrayLike, "n k"],
        *,
        key: PRNGKeyArray,
        inflation: ArrayLike = 1.1,
        half_width: ArrayLike | None = None,
        readings: int = 8,
        width: int = 32,
    ):
        check_type(model, Model, "A filter's model", "an fx.Model")
        check_type(distance, Callable, "distance", "a function of (state i, reading j)")
        if model.space.angles is None:
            raise ValueError(
                "LearnedEnsemble needs a flat space, in which each state has its own "
                f"place. Use {filters_for(Feature.CURVED)}."
            )
        self.model = model
        self.members = as_count(members, "members", 2)
        self.distance = distance
        self.neighbours = _as_neighbours(neighbours, model.size)
        self.inflation = as_positive(inflation, "inflation", 0)
        self.half_width = (
            None if half_width is None else as_positive(half_width, "half_width", 0)
        )
        self.readings = as_count(readings, "readings")
        self.network = Network(
            self.neighbours.shape[1],
            as_count(width, "width"),
            model.prior.mean.dtype,
            as_key(key),
        )

    @property
    def _is_local(self) -> bool:
        return True

    def _layout(self, readings: int) -> _Reach:
        leave_to_xla("its networks are large products of matrices")
        dtype = self.model.prior.mean.dtype
        near, apart = nearest_readings(
            self.distance, self.model.size, readings, self.readings
        )
        apart = apart.astype(dtype)

        # A distance has no direction, but those from all of a state's neighbours do.
        pairs = jnp.broadcast_arrays(self.neighbours[:, None], near[..., None])
        around = jnp.abs(jnp.vectorize(self.distance)(*pairs)).astype(dtype)
        around = around - apart[..., None]
        # What is infinitely far is never read, and must not reach the network.
        around = jnp.where(jnp.isfinite(around), around, 0)
        half_width = self.half_width
        if half_width is None:
            second = apart[:, :2].max(axis=1)
            second = jnp.where(jnp.isfinite(second), second, 0)
            half_width = jnp.median(jnp.abs(around).max(axis=(1, 2)) + second)
            half_width = jnp.where(half_width > 0, half_width, 1)

        scaled = jnp.minimum(apart, 2 * half_width) / half_width
        place = jnp.concatenate([around / half_width, scaled[..., None] - 1], axis=-1)
        sharpness, pull = self.network.taper(2 * place, scaled[:, :1])
        weights = taper(scaled)
        sharpness = safe_sqrt(weights) * jnp.exp(sharpness / 2)
        return _Reach(near, weights, taper(4 * scaled), sharpness, 1 + pull)

    def _analysed(
        self, background: Background, ensemble: Ensemble, step: Step
    ) -> tuple[Analysed, Cautions]:
        mean, offsets, scatter, e = background
        reach = ensemble.layout
        root = math.sqrt(self.members - 1)
        seen = jnp.asarray(step.seen, e.dtype)[reach.readings]
        errors = e[reach.readings] * reach.sharpness

        def local(scatter: Float[Array, "N m"]) -> Float[Array, "n r N"]:
            return scatter.T[reach.readings] * reach.sharpness[..., None]

        before = offsets.T
        read = local(scatter)
        view = self._view(mean, before, jnp.sum(reach.closeness * seen, axis=1))
        around = view.around(before)

        # The first network is shown what the readings would do, each on its own.
        alone = errors / (
            1 + jnp.sum(scatter**2, axis=0)[reach.readings] * reach.sharpness**2
        )
        rough = jnp.einsum("nrN,nN,nr->n", read, before, alone) / root
        stretch, push = self.network.before(around, view.fields(mean, rough))
        shaped = _centred(before * (1 + stretch) + view.spread[:, None] * push)
        members = jax.vmap(self.model.space.plus, (None, 0))(mean, shaped.T)
        shaped_read = local(self._read(members, mean, step)[1])

        covariances = reach.pull * jnp.einsum("nrN,nN->nr", shaped_read, shaped)
        gains, share = jax.vmap(_gain)(shaped_read, covariances)
        shift = jnp.sum(gains * errors, axis=1) / root
        after = before - share[:, None] * jnp.einsum("nrN,nr->nN", read, gains)

        both = jnp.concatenate([around, view.around(after)], axis=-1)
        stretch, push = self.network.after(both, view.fields(mean + shift, shift))
        # A state that no reading reached stays as it was.
        heard = jnp.minimum(jnp.sum(reach.weights * seen, axis=1), 1)
        change = _GENTLY * (after * stretch + view.spread[:, None] * push)
        change = heard[:, None] * ((self.inflation - 1) * after + change)
        # What the members' changes have in common moves the mean, as no gain could.
        shift = shift + jnp.mean(change, axis=1)
        return Analysed(shift, (after + _centred(change)).T, surprise_of(scatter, e)), {}

    def _view(self, mean: Field, anomalies: Anomalies, coverage: Field) -> "_View":
        unit = safe_sqrt(self.model.prior.variances)
        unit = jnp.where(unit > 0, unit, 1)
        variances = jnp.mean(anomalies**2, axis=1) / unit**2
        nearby = (variances + jnp.mean(variances[self.neighbours], axis=1)) / 2
        level = jnp.mean(mean / unit)
        size = safe_sqrt(jnp.mean((mean / unit - level) ** 2 + variances))
        return _View(
            neighbours=self.neighbours,
            unit=unit,
            level=level * unit,
            size=size * unit,
            own_spread=safe_sqrt(variances) * unit,
            spread=safe_sqrt(nearby) * unit,
            coverage=coverage,
        )


class _View(NamedTuple):
    """The ensemble as the networks see it: in numbers near one, whatever the units."""

    neighbours: Int[Array, "n k"]
    unit: Field  # The prior's deviation, in which states of different kinds are compared.
    level: Field  # The mean of the whole field,
    size: Field  # and its deviation.
    own_spread: Field
    spread: Field  # Pooled with the neighbours', since few members give a poor one.
    coverage: Field  # How many readings lie close by.

    def around(self, anomalies: Anomalies) -> Float[Array, "n N k"]:
        near = (anomalies / self.unit[:, None])[self.neighbours]
        return jnp.swapaxes(near, 1, 2) * divide(self.unit, self.spread)[:, None, None]

    def fields(self, mean: Field, correction: Field) -> Float[Array, "n 4*k"]:
        fields = [
            divide(mean - self.level, self.size),
            jnp.log(4 * divide(self.own_spread, self.size) + 0.05),
            jnp.arcsinh(2 * divide(correction, self.spread)),
            2 * jnp.tanh(self.coverage) - 1,
        ]
        return jnp.stack(fields, axis=1)[self.neighbours].reshape(len(mean), -1)


def _gain(
    read: Float[Array, "r N"], covariances: Float[Array, " r"]
) -> tuple[Float[Array, " r"], Float[Array, ""]]:
    """The gain g of one state, and the share of it that its anomalies take."""
    gram = read @ read.T
    # A reading is taken as no sharper than rounding allows, which errs on the safe side.
    noise = jnp.maximum(float(jnp.finfo(read.dtype).eps) ** (2 / 3) * jnp.diag(gram), 1)
    gain = solved(gram + jnp.diag(noise), covariances[:, None])[:, 0]
    left = divide(jnp.sum(noise * gain**2), jnp.sum(gain * covariances))
    return gain, 1 / (1 + safe_sqrt(left))


def _centred(anomalies: Anomalies) -> Anomalies:
    return anomalies - jnp.mean(anomalies, axis=1, keepdims=True)


def _as_neighbours(neighbours: ArrayLike, n: int) -> Int[Array, "n k"]:
    known = concrete(neighbours) if eqx.is_array(neighbours) else np.asarray(neighbours)
    table = jnp.asarray(neighbours) if known is None else known
    if (
        table.ndim != 2
        or len(table) != n
        or not table.size
        or table.dtype.kind not in "iu"
    ):
        raise ValueError(
            f"neighbours must hold whole numbers, in a row for each of the {n} states; "
            f"got {table.dtype} of shape {table.shape}."
        )
    if known is not None and not (0 <= known.min() and known.max() < n):
        raise ValueError(
            f"neighbours must be numbers of states, from 0 to {n - 1}; got {known.min()} "
            f"to {known.max()}. On a ring take them modulo {n}, and at an edge clip them."
        )
    return to_device(table, jnp.int32)
