"""Independent sensors side by side.

`Sensors` picks its own class. If all members read a function plus noise, in samples or in
increments alike, the whole is a `Sampled` or a `Continuous` sensor too, and so suits every
filter and bound that they do. Otherwise it is only a likelihood. A Gaussian filter takes
the members one at a time in either case.

Whatever a member computes stands under a branch on whether it has a reading.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._checks.arguments import check_type
from ..._checks.errors import Cautions, merged
from ..._checks.tracing import concrete
from ..._numerics.blocks import from_pieces, in_turn
from ..._numerics.random import SENSOR_FOLD, Stream
from ...noise import AbstractNoise
from ...noise._joined import side_by_side
from ..joining import joined
from ..maps import AbstractComposite, Map, stack_lengths, with_fields
from ..shapes import FunctionError
from ..times import Step
from .additive import AbstractAdditive, Continuous, Sampled
from .base import AbstractSensor, Reading, Record, Vector
from .clutter import Cluttered
from .likelihood import AbstractMissing

_T = TypeVar("_T")


class Share(NamedTuple):
    """One sensor's part of a row."""

    name: str
    sensor: AbstractSensor
    columns: Sequence[int]
    # Whether it reads increments in a row of samples, and so must convert them itself.
    converts: bool = False

    def of(self, row: Array) -> Array:
        """Its entries of a row, or its rows of a matrix."""
        if isinstance(self.columns, range):
            return row[self.columns.start : self.columns.stop]
        return row[np.array(self.columns)]

    def as_recorded(self, step: Step) -> Step:
        is_shared = step.looks is None or step.looks.ndim == 0
        looks = step.looks if is_shared else self.of(step.looks)  # type: ignore[arg-type]
        return dataclasses.replace(step, seen=self.of(step.seen), looks=looks)

    def step(self, step: Step) -> Step:
        """As a filter's update would be given it, if the sensor stood alone."""
        step = self.as_recorded(step)
        if not self.converts:
            return step
        is_empty = step.dt == 0
        dt = jnp.where(is_empty, 1, step.dt)
        return dataclasses.replace(step, seen=step.seen & ~is_empty, dt=dt)

    def sample(self, y: Reading, step: Step) -> Reading:
        """Likewise. Here and below, `step` is the one of the whole row."""
        own = self.of(y)
        return self.sensor.sample_of(own, self.step(step)) if self.converts else own

    def log_stretch(self, step: Step) -> Reading | float:
        """By how much each log density of `sample` exceeds that of the recorded entry."""
        own = self.step(step)
        return jnp.where(own.seen, jnp.log(own.dt), 0) if self.converts else 0.0

    def is_heard(self, step: Step) -> Bool[Array, ""]:
        return self.step(step).seen.any()


def only_if(
    happens: Bool[Array, ""], work: Callable[[], _T], otherwise: Callable[[], _T]
) -> _T:
    """`lax.cond`, but a filter that is stepped by hand sees numbers and no tracer."""
    if (known := concrete(happens)) is not None:
        return work() if known else otherwise()
    return jax.lax.cond(happens, work, otherwise)


class Sensors(AbstractComposite, AbstractSensor):
    """Independent sensors as one, whose row (m,) is all of theirs in order.

    Each may be of any kind, with its own noise, gaps and clutter. A filter takes the
    whole if it takes every member. A member whose entries are all NaN is silent, and its
    function is not called. Gaussian filters make all functions linear at the prediction,
    so they give the answer of one sensor that reads everything. Members that need more
    than a Kalman update follow one at a time, in the order of their names.

    Args:
        **members: The sensors, by name.

    Attributes:
        members: As they were given. `sensors["gps"]` is one of them.
        names: Of the members, in the order of their columns.
    """

    members: dict[str, AbstractSensor]
    names: tuple[str, ...] = eqx.field(static=True)
    # Of each member's readings. A model fills them in, as they depend on its state.
    _sizes: tuple[int, ...] = eqx.field(static=True, metadata={"is_label": True})

    def __new__(cls, /, *unnamed: object, **members: AbstractSensor) -> "Sensors":
        if cls is Sensors:
            _check_members(unnamed, members)
            cls = _class_for(members.values())
        return super().__new__(cls)  # type: ignore[arg-type]

    def __init__(self, /, **members: AbstractSensor):
        self.members = members
        self.names = tuple(members)
        self._sizes = tuple(map(_least_size, members.values()))

    def __getitem__(self, name: str) -> AbstractSensor:
        if name not in self.names:
            raise KeyError(f"There is no sensor {name!r}, only {list(self.names)}.")
        return self.members[name]

    def __len__(self) -> int:
        return len(self.names)

    def columns(self, x: Vector, u: Array | None) -> dict[str, slice]:
        """Where each member stands in a row (m,), for a state like x and an input like u."""
        places = in_turn([self._count(name, x, u) for name in self.names])
        return {
            k: slice(at.start, at.stop) for k, at in zip(self.names, places, strict=True)
        }

    def _count(self, name: str, x: Vector, u: Array | None) -> int:
        try:
            return self.members[name].count_readings(x, u)
        except (FunctionError, ValueError) as error:
            kind = FunctionError if isinstance(error, FunctionError) else ValueError
            raise kind(f"In the sensor {name!r}: {error}") from error.__cause__

    def count_readings(self, x: Vector, u: Array | None) -> int:
        return sum(self._count(name, x, u) for name in self.names)

    def _mapped(self, change: Callable[[AbstractSensor], AbstractSensor]) -> Self:
        return with_fields(self, members={k: change(x) for k, x in self.members.items()})

    def prepared(self) -> Self:
        return self._mapped(lambda member: member.prepared())

    def log_prob(self, t: Array, x: Vector, u: Array | None, y: Reading) -> Reading:  # type: ignore[override]
        """Each reading's log density (m,)."""
        pairs = self.columns(x, u).items()
        terms = [self.members[name].log_prob(t, x, u, y[at]) for name, at in pairs]
        return jnp.concatenate([jnp.atleast_1d(own) for own in terms])

    def sample(self, t: Array, x: Vector, u: Array | None, key: PRNGKeyArray) -> Reading:  # type: ignore[override]
        """A row (m,)."""
        pairs = zip(self.names, jax.random.split(key, len(self)), strict=True)
        rows = [self.members[name].sample(t, x, u, own) for name, own in pairs]
        return jnp.concatenate([jnp.atleast_1d(own).astype(x.dtype) for own in rows])

    def chance_of_detection(
        self, t: Array, x: Vector, u: Array | None
    ) -> Float[Array, " m"] | None:
        chances = [own.sensor.chance_of_detection(t, x, u) for own in shares_of(self)]
        if all(chance is None for chance in chances):
            return None
        return self._row([jnp.ones((), x.dtype) if c is None else c for c in chances])

    def _row(self, pieces: Sequence[Array]) -> Reading:
        return jnp.asarray(from_pieces(pieces, in_turn(self._sizes), sum(self._sizes)))

    def log_terms(self, x: Vector, y: Reading, step: Step) -> Reading:
        def terms(own: Share) -> Reading:
            found = own.sensor.log_terms(x, own.sample(y, step), own.step(step))
            return found - own.log_stretch(step)

        return self._where_heard(terms, step, 0)

    def _where_heard(
        self, read: Callable[[Share], Reading], step: Step, silent: float
    ) -> Reading:
        def of(own: Share) -> Reading:
            return only_if(
                own.is_heard(step),
                lambda: read(own),
                lambda: jnp.full(len(own.columns), silent, step.t.dtype),
            )

        return jnp.concatenate([of(own) for own in shares_of(self)])

    def log_likelihood(self, x: Vector, y: Reading, step: Step) -> Float[Array, ""]:
        def of(own: Share) -> Array:
            def heard() -> Array:
                found = own.sensor.log_likelihood(x, own.sample(y, step), own.step(step))
                return found - jnp.sum(own.log_stretch(step), dtype=x.dtype)

            return only_if(own.is_heard(step), heard, lambda: of_silence(own, x, step))

        return functools.reduce(jnp.add, map(of, shares_of(self)))

    def simulate_record(self, x: Vector, step: Step, stream: Stream, used: int) -> Record:
        records = []
        for i, own in enumerate(shares_of(self)):
            sensor = own.sensor
            at = own.as_recorded(step)
            if isinstance(sensor, Sensors) or leaves_gaps(sensor):
                # It draws from rows of the stream that every such sensor would share.
                records.append(
                    sensor.simulate_record(x, at, stream.apart(SENSOR_FOLD, i), 0)
                )
            else:
                records.append(sensor.simulate_record(x, at, stream, used))
                used += sensor.noise.uniforms * len(own.columns)  # type: ignore[attr-defined]
        chances = [own.log_chance for own in records if own.log_chance is not None]
        return Record(
            jnp.concatenate([own.row for own in records]),
            functools.reduce(jnp.logical_and, (own.is_sound for own in records)),
            functools.reduce(jnp.add, chances) if chances else None,
            functools.reduce(merged, (own.cautions for own in records)),
        )

    def simulate(self, x: Vector, step: Step, stream: Stream, used: int) -> Reading:
        rows = [
            own.sensor.simulate(x, own.as_recorded(step), stream.apart(SENSOR_FOLD, i), 0)
            for i, own in enumerate(shares_of(self))
        ]
        return jnp.concatenate(rows)

    def cautions(self, x: Vector, y: Reading, step: Step) -> Cautions:
        def of(own: Share) -> Cautions:
            @jax.jit  # Traced once, although its shapes are asked for first.
            def heard() -> Cautions:
                return own.sensor.cautions(x, own.sample(y, step), own.step(step))

            flags = jax.eval_shape(heard)
            return only_if(
                own.is_heard(step), heard, lambda: jax.tree.map(jnp.zeros_like, flags)
            )

        return functools.reduce(merged, map(of, shares_of(self)))


class MixedSensors(Sensors):
    """Its members are not all of one additive kind."""


class AbstractAdditiveSensors(Sensors, AbstractAdditive):
    """What are fields of one additive sensor are worked out here from the members."""

    function: ClassVar[Map]  # type: ignore[misc]
    noise: ClassVar[AbstractNoise]  # type: ignore[misc]
    angles: ClassVar[tuple[int, ...]]  # type: ignore[misc]
    scale: ClassVar[Callable | None]  # type: ignore[misc]
    quaternions: ClassVar[tuple[int, ...]]  # type: ignore[misc]
    detection: ClassVar[Map | None]  # type: ignore[misc]
    reads: ClassVar[None] = None  # type: ignore[misc]

    @property
    def _additive(self) -> list[AbstractAdditive]:
        return [self.members[name] for name in self.names]  # type: ignore[return-value]

    def _in_row(self, places: Callable[[AbstractAdditive], tuple[int, ...]]) -> tuple:
        pairs = zip(self._additive, in_turn(self._sizes), strict=True)
        return tuple(at.start + i for member, at in pairs for i in places(member))

    @property
    def function(self) -> Map:  # type: ignore[no-redef]
        functions = [member.function for member in self._additive]
        return joined(functions, in_turn(self._sizes), sum(self._sizes))

    @property
    def noise(self) -> AbstractNoise:  # type: ignore[no-redef]
        return side_by_side([member.noise for member in self._additive], self._sizes)

    @property
    def angles(self) -> tuple[int, ...]:  # type: ignore[no-redef]
        return self._in_row(lambda member: member.angles)

    @property
    def quaternions(self) -> tuple[int, ...]:  # type: ignore[no-redef]
        return self._in_row(lambda member: member.quaternions)

    @property
    def scale(self) -> Callable | None:  # type: ignore[no-redef]
        return self.scale_at if any(x.scale is not None for x in self._additive) else None

    @property
    def detection(self) -> Map | None:  # type: ignore[no-redef]
        can_miss = any(member.detection is not None for member in self._additive)
        return self.chance_of_detection if can_miss else None  # type: ignore[return-value]

    @property
    def scale_takes_state(self) -> bool:
        return any(member.scale_takes_state for member in self._additive)

    def scale_at(self, t: Array, x: Vector, u: Array | None) -> Reading:
        return self._row([member.scale_at(t, x, u) for member in self._additive])

    def at(self, step: Step) -> Self:
        return self._mapped(lambda x: x.at(step)) if stack_lengths(self) else self  # type: ignore[attr-defined]

    def read(self, x: Vector, step: Step) -> Reading:
        """h (m,), and 0 for a member that is silent."""
        return self._where_heard(lambda own: own.sensor.read(x, own.step(step)), step, 0)  # type: ignore[attr-defined]

    def spread(self, x: Vector, step: Step) -> Reading:
        if self.scale is None:
            return super().spread(x, step)
        return self._where_heard(
            lambda own: own.sensor.spread(x, own.step(step)),  # type: ignore[attr-defined]
            step,
            1,  # type: ignore[attr-defined]
        )  # type: ignore[attr-defined]


class SampledSensors(AbstractAdditiveSensors, Sampled):  # type: ignore[misc]
    pass


class ContinuousSensors(AbstractAdditiveSensors, Continuous):  # type: ignore[misc]
    pass


def shares_of(sensors: Sensors) -> list[Share]:
    """In the order of their columns."""
    places = in_turn(sensors._sizes)  # noqa: SLF001
    members = [sensors.members[name] for name in sensors.names]
    return [
        Share(name, member, at, member.reads_increments and not sensors.reads_increments)
        for name, member, at in zip(sensors.names, members, places, strict=True)
    ]


def sizes_of(sensor: AbstractSensor) -> tuple[tuple[str, int], ...]:
    """Each member's name, and how many readings it has. Any other sensor has no members."""
    shares = shares_of(sensor) if isinstance(sensor, Sensors) else ()
    return tuple((own.name, len(own.columns)) for own in shares)


def from_shares(shares: Sequence[Share]) -> Sensors:
    sensors = Sensors(**{own.name: own.sensor for own in shares})
    return with_fields(sensors, _sizes=tuple(len(own.columns) for own in shares))


def additive_among(shares: Sequence[Share]) -> list[Share]:
    """Those that can be joined into one additive sensor of the row's own kind."""
    return [
        x for x in shares if isinstance(x.sensor, AbstractAdditive) and not x.converts
    ]


def as_one(shares: Sequence[Share]) -> Share:
    """Its name is empty, and so is no member's."""
    return Share("", from_shares(shares), [i for own in shares for i in own.columns])


def leaves_gaps(sensor: AbstractSensor) -> bool:
    """Whether a simulated row may hold NaN."""
    return not isinstance(sensor, AbstractAdditive) or sensor.detection is not None


def of_silence(own: Share, x: Vector, step: Step) -> Float[Array, ""]:
    """The log-likelihood of a row in which this sensor has no reading."""
    sensor = own.sensor
    if isinstance(sensor, AbstractMissing) and not sensor.misses_tell(x, step.u):
        return jnp.zeros((), x.dtype)
    m = len(own.columns)
    step = dataclasses.replace(own.step(step), seen=np.zeros(m, bool))
    nothing = jnp.full(m, jnp.nan, x.dtype)
    if isinstance(sensor, Cluttered):
        return sensor.candidates_in(x, nothing, step).missed
    return sensor.log_likelihood(x, nothing, step)


def _class_for(members: Iterable[AbstractSensor]) -> type[Sensors]:
    if all(isinstance(member, Sampled) for member in members):
        return SampledSensors
    if all(isinstance(member, Continuous) for member in members):
        return ContinuousSensors
    return MixedSensors


def _least_size(sensor: AbstractSensor) -> int:
    """What the noise shows of the number of readings, until a model counts them."""
    return max((1, *sensor.noise.shape)) if isinstance(sensor, AbstractAdditive) else 1


def _check_members(unnamed: tuple[object, ...], members: Mapping[str, object]) -> None:
    if unnamed or not members or "" in members:
        raise (TypeError if unnamed else ValueError)(
            "Sensors takes one or more sensors by name, as in Sensors(gps=..., gyro=...)."
        )
    for name, member in members.items():
        example = "a sensor such as fx.Sampled(...)"
        check_type(member, AbstractSensor, f"Sensors' {name}=", example)
