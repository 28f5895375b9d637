"""Take in a row of `Sensors` one member at a time, so that a silent one costs nothing.

Every function is made linear at the prediction, and not at the estimate so far. Independent
linear readings give the same answer in any order, so this equals one update on the whole row.
Two things tie sensors together, though: a law that keeps its error, which is correlated
between nonlinear functions, and a noise that depends on the state. Such members go first,
and in a row in which several of them report, they go as one.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...._model.maps import is_matrix, with_fields
from ...._model.model import Model
from ...._model.sensors.additive import AbstractAdditive
from ...._model.sensors.clutter import Cluttered
from ...._model.sensors.several import (
    MixedSensors,
    Sensors,
    Share,
    additive_among,
    as_one,
    of_silence,
    only_if,
    shares_of,
)
from ...._numerics.blocks import from_blocks, from_pieces, in_turn
from ...._numerics.factor import AbstractFactor, Diagonal, Factor, unit_lower
from ...._numerics.linalg import divide, matmul, matvec, solve_unit_lower
from ....laws import Belief, Fit, Jacobian
from ....noise import Normal
from ...base import Notes
from ...standardised import side_by_side
from .. import rts
from .base import AbstractUpdate, Change, Prediction
from .kalman import read_back, with_likelihood
from .pda import Association


def for_sensor(update: AbstractUpdate, model: Model) -> AbstractUpdate:
    """The update of one true reading, made fit for whole rows of this model's sensor."""
    if isinstance(model.sensor, Sensors):
        return BySensor(update)
    return Association(update) if isinstance(model.sensor, Cluttered) else update


class _Turn(NamedTuple):
    share: Share
    happens: Bool[Array, ""]
    members: Sequence[Share]  # Those that it stands for.


class BySensor(AbstractUpdate):
    update: AbstractUpdate

    def _for(self, whole: Model, own: Share) -> AbstractUpdate:
        """For one member of the sensor of the whole row."""
        m = sum(len(x.columns) for x in shares_of(whole.sensor))
        update = self.update._of_columns(own.columns, m)  # noqa: SLF001
        if isinstance(own.sensor, Cluttered | MixedSensors):
            return for_sensor(update, with_fields(whole, sensor=own.sensor))
        return update

    def check(self, model: Model, name: str) -> None:
        for own in shares_of(model.sensor):
            alone = with_fields(model, sensor=own.sensor)
            try:
                for_sensor(self.update, alone).check(alone, name)
            except ValueError as error:
                raise ValueError(f"With the sensor {own.name!r}: {error}") from None

    def prepare(self, model: Model) -> dict[str, PyTree]:
        shares = shares_of(model.sensor)
        if len(tied := self._tied(shares)) > 1:
            shares.append(as_one(tied))
        return {
            own.name: self._for(model, own).prepare(with_fields(model, sensor=own.sensor))
            for own in shares
        }

    def _tied(self, shares: Sequence[Share]) -> list[Share]:
        """The members that may have to go as one."""

        def is_tied(sensor: AbstractAdditive) -> bool:
            is_plain = isinstance(sensor.noise, Normal) and not sensor.scale_takes_state
            varies = sensor.scale_takes_state or not is_matrix(sensor.function)
            return varies and (is_plain or self.update.is_linear_in_readings)

        return [own for own in additive_among(shares) if is_tied(own.sensor)]  # type: ignore[arg-type]

    def noise(self, prediction: Prediction) -> AbstractFactor:
        prediction.model.additive(type(self.update).__name__)
        shares = shares_of(prediction.model.sensor)
        noises = [self.update.noise(_unfitted(prediction, own)) for own in shares]
        weights = jnp.concatenate([x.weights for x in noises])
        if all(isinstance(x, Diagonal) for x in noises):
            return Diagonal(jnp.concatenate([x.scales for x in noises]), weights)  # type: ignore[attr-defined]
        rows = [own.columns for own in shares]
        columns = in_turn([len(x.weights) for x in noises])
        shape = (len(prediction.step.seen), len(weights))
        return Factor(
            from_blocks([x.columns for x in noises], rows, columns, shape), weights
        )

    def _turns(self, prediction: Prediction, fits: "MemberFits") -> list[_Turn]:
        step = prediction.step
        shares = sorted(shares_of(prediction.model.sensor), key=lambda own: own.name)
        # In the order of the columns, as `prepare` has them.
        tied = self._tied(shares_of(prediction.model.sensor))
        keeps_error = fits.whole is not None and fits.whole.residual is not None
        if len(tied) < 2 or not (keeps_error or any(map(_has_varying_noise, tied))):
            tied = [own for own in tied if _has_varying_noise(own)]
        first = {own.name for own in tied}
        rest = [own for own in shares if own.name not in first]
        rest.sort(key=lambda own: not _is_normal(own))  # What is exact goes first.
        last = [_Turn(own, own.is_heard(step), [own]) for own in rest]
        heard = [own.is_heard(step) for own in tied]
        if len(tied) < 2:
            return [_Turn(own, own.is_heard(step), [own]) for own in tied] + last
        several = jnp.sum(jnp.stack(heard), dtype=jnp.int32) > 1
        alone = [_Turn(x, y & ~several, [x]) for x, y in zip(tied, heard, strict=True)]
        return [_Turn(as_one(tied), several, tied), *alone, *last]

    def correct(self, prediction: Prediction, y: Float[Array, " m"]) -> Change:
        fits = MemberFits.of(prediction)
        shift = jnp.zeros_like(prediction.frame.weights)
        so_far = Change(shift, prediction.frame, Notes())
        notes = []
        turns = self._turns(prediction, fits)
        for turn in turns:
            is_first = not notes
            take = functools.partial(self._take, fits, turn, y, is_first)
            so_far = _if_it_happens(
                turn, take, so_far._replace(notes=Notes()), prediction
            )
            notes.append(so_far.notes)
        return so_far._replace(notes=_gathered(prediction, turns, notes))

    def _take(
        self, fits: "MemberFits", turn: _Turn, y: Array, is_first: bool, so_far: Change
    ) -> Change:
        """The change of the whole row so far, with this turn's notes."""
        own = turn.share
        step = fits.prediction.step
        before = fits.alone(own)
        now = before if is_first else _after(before, so_far)
        y = own.sample(y, step)
        change = with_likelihood(self._for(fits.prediction.model, own), now, y)
        notes = change.notes
        assert notes.log_likelihood is not None
        innovation = None
        nis = {}
        if notes.innovation is not None and notes.nis is not None and before.fit:
            sensor = before.model.additive("A residual")
            expected = before.fit.value + sensor.bias(before.mean, before.step)
            innovation = sensor.residual(y, expected, before.step)
            nis = {own.name: notes.nis}
            if len(turn.members) > 1:
                nis = _parted(before, self.update.noise(before), innovation, turn.members)
            innovation = innovation * before.step.dt if own.converts else innovation
        notes = dataclasses.replace(
            notes,
            innovation=innovation,
            nis_by_sensor=nis,
            log_likelihood=notes.log_likelihood
            - jnp.sum(own.log_stretch(step), dtype=y.dtype),
            extras={
                f"{own.name}_{key}": x
                for key, x in notes.extras.items()
                if not key.startswith("sensor_")
            },
        )
        if not before.is_for_smoother:
            return Change(so_far.shift + change.shift, change.factor, notes)
        lower = so_far.factor.columns
        factor = _triangular_product(lower, change.factor)
        return Change(so_far.shift + matvec(lower, change.shift), factor, notes)


class MemberFits(NamedTuple):
    """Each member's function, made linear at the prediction.

    A tangent is taken when it is asked for. Any other law fits all members at once, since
    it may have been written or trained for the whole row.
    """

    prediction: Prediction
    whole: Fit | None
    columns: Sequence[int]  # Of the row, that the `whole` covers.

    @classmethod
    def of(cls, prediction: Prediction) -> "MemberFits":
        additive = additive_among(shares_of(prediction.model.sensor))
        if isinstance(prediction.law, Jacobian) or not additive:
            return cls(prediction, None, ())
        together = as_one(additive)
        whole = prediction.fit or _fitted(prediction, together).fit
        return cls(prediction, whole, together.columns)

    def alone(self, own: Share) -> Prediction:
        """The prediction as it would be if this were the only sensor."""
        if self.whole is None or own.columns[0] not in self.columns:
            return _fitted(self.prediction, own)
        rows = np.array([self.columns.index(i) for i in own.columns])
        fit = self.whole
        residual = fit.residual and fit.residual.with_columns(fit.residual.columns[rows])
        fit = dataclasses.replace(
            fit,
            value=fit.value[rows],
            slope=fit.slope[rows],
            spread=fit.spread[rows],
            residual=residual,
        )
        return dataclasses.replace(_unfitted(self.prediction, own), fit=fit)


def _unfitted(prediction: Prediction, own: Share) -> Prediction:
    return dataclasses.replace(
        prediction,
        model=with_fields(prediction.model, sensor=own.sensor),
        step=own.step(prediction.step),
        constants=prediction.constants.get(own.name),
        fit=None,
    )


def _fitted(prediction: Prediction, own: Share) -> Prediction:
    alone = _unfitted(prediction, own)
    return alone.with_sensor(alone.model, alone.step)


def _is_normal(own: Share) -> bool:
    return isinstance(own.sensor, AbstractAdditive) and isinstance(
        own.sensor.noise, Normal
    )


def _has_varying_noise(own: Share) -> bool:
    return isinstance(own.sensor, AbstractAdditive) and own.sensor.scale_takes_state


def _triangular_product(lower: Float[Array, "d d"], factor: Factor) -> Factor:
    return factor.with_columns(unit_lower(rts.mapped(lower, factor).columns))


def _after(before: Prediction, so_far: Change) -> Prediction:
    """The belief after the sensors so far, with the fit that was made before them."""
    shift = before.out_of_frame(so_far.shift)
    factor = frame = so_far.factor
    if before.is_for_smoother:
        factor = _triangular_product(before.belief.factor.columns, so_far.factor)
        frame = rts.frame_of(factor)
    fit = before.fit
    if fit is not None:
        value = fit.value + matvec(fit.slope, shift)
        spread = matmul(fit.slope, factor.columns)
        fit = dataclasses.replace(fit, value=value, spread=spread)
    belief = Belief(before.model.space.plus(before.mean, shift), factor)
    return dataclasses.replace(before, belief=belief, frame=frame, fit=fit)


def _if_it_happens(
    turn: _Turn, take: Callable[[Change], Change], so_far: Change, prediction: Prediction
) -> Change:
    """Otherwise nothing changes, and every note is zero."""
    traced = jax.jit(take)  # Traced once, although its shapes are asked for first.
    shapes = jax.eval_shape(traced, so_far).notes

    def silence() -> Change:
        notes = jax.tree.map(jnp.zeros_like, shapes)
        if isinstance(turn.share.sensor, Cluttered | MixedSensors):
            # As in `Association`, a certain detection that did not come is a gap.
            missed = of_silence(turn.share, prediction.mean, prediction.step)
            missed = jnp.where(missed > -jnp.inf, missed, 0)
            notes = dataclasses.replace(notes, log_likelihood=missed)
        return so_far._replace(notes=notes)

    work = traced if isinstance(turn.happens, jax.core.Tracer) else take
    return only_if(turn.happens, lambda: work(so_far), silence)


def _parted(
    together: Prediction,
    noise: AbstractFactor,
    innovation: Array,
    members: Sequence[Share],
) -> dict[str, Array]:
    """Each member's share of the NIS of several that went as one."""
    fit = together.fit
    assert fit is not None
    seen = together.step.seen.astype(innovation.dtype)
    spread = together.belief.factor.with_columns(seen[:, None] * fit.spread)
    cov = spread.triangular(noise.plus(fit.residual).scaled(seen))
    terms = divide(solve_unit_lower(cov.columns, innovation) ** 2, cov.weights)
    pairs = zip(members, in_turn([len(own.columns) for own in members]), strict=True)
    return {own.name: jnp.sum(terms[at.start : at.stop]) for own, at in pairs}


def _gathered(
    prediction: Prediction, turns: Sequence[_Turn], notes: Sequence[Notes]
) -> Notes:
    """A member's turns exclude each other, so its notes simply add up."""
    m = len(prediction.step.seen)
    rows = []
    nis: dict[str, Array] = {}
    has_residual = np.zeros(m, bool)
    for turn, own in zip(turns, notes, strict=True):
        if own.innovation is not None:
            rows.append(from_pieces([own.innovation], [turn.share.columns], m))
            has_residual[list(turn.share.columns)] = True
        for name, share in (own.nis_by_sensor or {}).items():
            nis[name] = nis[name] + share if name in nis else share
    whole = functools.reduce(Notes.then, notes)
    innovation = None
    if rows:
        lacking = ~has_residual & prediction.step.seen
        innovation = jnp.where(lacking, jnp.nan, functools.reduce(jnp.add, rows))
    fit = prediction.fit
    linear = (
        {} if fit is None else read_back("sensor", fit.value, fit.slope, prediction.mean)
    )
    return dataclasses.replace(
        whole,
        innovation=innovation,
        nis=functools.reduce(jnp.add, nis.values()) if nis else None,
        nis_by_sensor=nis or None,
        standardised=side_by_side(
            [
                (own.standardised, turn.share.columns)
                for turn, own in zip(turns, notes, strict=True)
            ],
            m,
        ),
        log_likelihood=functools.reduce(jnp.add, (x.log_likelihood for x in notes)),  # type: ignore[arg-type]
        extras=whole.extras | linear,
    )
