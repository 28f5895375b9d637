"""Independent signals side by side."""

import dataclasses
from collections.abc import Sequence
from typing import Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..._numerics.blocks import Places, from_blocks, from_pieces, in_turn
from ...noise import AbstractNoise, Normal
from ...noise._joined import side_by_side
from ...spaces import AbstractSpace, Euclidean, Product
from ..joining import joined
from ..maps import (
    AbstractComposite,
    Map,
    Selected,
    is_matrix,
    stack_lengths,
    value_at,
    with_fields,
)
from ..names import as_names, places_of
from ..times import Step
from .formed import AbstractFormed, AbstractFormedDiscrete, AbstractFormedSDE, space_of
from .gaussian import SDE, Discrete, Jumps

_S = TypeVar("_S")


class Signals(AbstractComposite, AbstractFormed):
    """Independent signals as one, whose state (n,) is all of theirs in order.

    It is an `SDE` if they are, and `Discrete` if they are. Each function and matrix gets
    only its own states. Linear members keep their exact steps, beside nonlinear ones too.
    Those share their sub-steps, which are the finest that any of them asks for.

    Args:
        *members: Signals with `names=`, or from `fx.parts`. No two may share a name.
            Only one may have jumps.

    Attributes:
        members: As they were given. `signals["bias"]` is the one that has this state.
    """

    members: tuple[SDE | Discrete, ...]

    def __new__(cls, *members: SDE | Discrete) -> "Signals":
        if cls is Signals:
            _check_members(members)
            cls = SDESignals if isinstance(members[0], SDE) else DiscreteSignals
        return super().__new__(cls)  # type: ignore[arg-type]

    def __init__(self, *members: SDE | Discrete):
        self.members = members
        names = [name for member in members for name in member.names or ()]
        self.names = as_names(names, what="The names of the signals' states")

    def __getitem__(self, name: str) -> SDE | Discrete:
        places_of([name], self.names, "The index")
        return next(member for member in self.members if name in (member.names or ()))

    @property
    def space(self) -> AbstractSpace | None:
        spaces = [space_of(member) for member in self.members]
        if all(space is None for space in spaces):
            return None
        sizes = map(len, self._places)
        return Product(*(x or Euclidean(n) for x, n in zip(spaces, sizes, strict=True)))

    @property
    def _places(self) -> list[tuple[int, ...]]:
        """Of each member's states in the whole."""
        return [places_of(x.names or (), self.names, "A signal") for x in self.members]

    @property
    def _size(self) -> int:
        return len(self.names or ())

    def _function(self, holds: bool) -> Map:
        """A state that belongs to no member is given zero, or if it `holds`, itself."""
        rows = self._places
        maps = [next(iter(member.parts.values())) for member in self.members]
        others = sorted(set(range(self._size)).difference(*rows))
        if holds and others:
            rows.append(tuple(others))
            maps.append(np.ones((), np.float32))  # type: ignore[arg-type]
        whole = [Selected(f, own, self._size) for f, own in zip(maps, rows, strict=True)]
        return joined(whole, rows, self._size)

    def _noise(self, is_root: bool) -> Map:
        noises = _Noises(
            tuple(_noise_of(member) for member in self.members),
            tuple(self._places),
            tuple(map(_dimension_of, self.members)),
            self._size,
            is_root,
        )
        return noises if any(map(callable, noises.members)) else noises.of(noises.members)

    def _other_noise(self) -> AbstractNoise | None:
        """The members' other noises on the whole state, with none on the rest of it."""
        starts = {
            own[0]: member
            for member, own in zip(self.members, self._places, strict=True)
            if member.other_noise is not None
        }
        if not starts:
            return None
        names = self.names or ()
        noises = []
        sizes = []
        rest = names
        while rest:
            member = starts.get(names.index(rest[0]))
            own = rest[:1] if member is None else member.names or ()
            if rest[: len(own)] != own:
                raise ValueError(
                    f"The states {list(own)} have noise that is not Gaussian, and must "
                    f"stand together in that order. Here they are among {list(names)}."
                )
            noises.append(Normal(0.0) if member is None else member.other_noise)
            sizes.append(1 if member is None else _dimension_of(member))
            rest = rest[len(own) :]
        return side_by_side(noises, sizes)

    def at(self, step: Step) -> Self:
        if not stack_lengths(self):
            return self
        return with_fields(self, members=tuple(x.at(step) for x in self.members))

    def check(self, x: Array, u: Array | None, d: int) -> None:
        for member, own in zip(self.members, self._places, strict=True):
            like = np.zeros(len(own), x.dtype)
            try:
                member.check(like, u, _dimension_of(member))  # type: ignore[arg-type]
            except ValueError as error:
                raise ValueError(
                    f"The signal with the names {list(member.names or ())} does not fit "
                    f"those {len(own)} states. {error}"
                ) from None
        lacking = sum(len(x.names or ()) - _dimension_of(x) for x in self.members)
        if len(x) - lacking != d:
            raise ValueError(
                f"The signals' noises cover {len(x) - lacking} components, and the "
                f"model's space has {d}. On a curved space, give each noise as a diagonal."
            )


class SDESignals(Signals, AbstractFormedSDE):
    def __init__(self, *members: SDE):
        super().__init__(*members)
        if sum(member.jumps is not None for member in members) > 1:
            raise ValueError(
                "Only one of the signals may have jumps. Write those that jump as one SDE, "
                "or as a signal of your own."
            )
        stepped = [member for member in members if not is_exact(member)] or members
        counts = [x.substeps for x in stepped if x.substeps is not None]
        tolerances = [x.tolerance for x in stepped if x.tolerance is not None]
        if counts and len(counts) < len(stepped) and not tolerances:
            tolerances = [1e-6 if jax.config.jax_enable_x64 else 1e-5]  # The default.
        self.tolerance = min(tolerances, default=None)
        self.substeps = None if tolerances else max(counts, default=None)

    @property
    def drift(self) -> Map:  # type: ignore[override]
        return self._function(holds=False)

    @property
    def diffusion(self) -> Map:  # type: ignore[override]
        return self._noise(is_root=True)

    @property
    def jumps(self) -> Jumps | None:  # type: ignore[override]
        own = next((x.jumps for x in self.members if x.jumps is not None), None)  # type: ignore[attr-defined]
        return None if own is None else with_fields(own, size=self._other_noise())


class DiscreteSignals(Signals, AbstractFormedDiscrete):
    def __init__(self, *members: Discrete):
        super().__init__(*members)
        periods = [member.period for member in members]
        if len(set(periods)) > 1:
            raise ValueError(
                f"Discrete signals side by side move together, but their periods are "
                f"{periods}. Give all of them the same period=."
            )
        self.period = periods[0]

    @property
    def transition(self) -> Map:  # type: ignore[override]
        return self._function(holds=True)

    @property
    def cov(self) -> Map:  # type: ignore[override]
        return self._noise(is_root=False)

    @property
    def noise(self) -> AbstractNoise | None:  # type: ignore[override]
        return self._other_noise()


class _Noises(AbstractComposite):
    """Diffusions or covariances along a diagonal. It stays a vector if it can."""

    members: tuple[Map, ...]
    places: tuple[Places, ...] = eqx.field(static=True)
    dimensions: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    is_root: bool = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, u: Array | None) -> Array:
        pairs = zip(self.members, self.places, strict=True)
        return self.of([value_at(noise, t, x[np.array(own)], u) for noise, own in pairs])

    def of(self, values: Sequence) -> Array:
        rows = self.places
        d = self.size
        if tuple(map(len, rows)) != self.dimensions:  # The space is curved.
            rows = in_turn(self.dimensions)
            d = sum(self.dimensions)
        if all(value.ndim < 2 for value in values):
            return from_pieces(values, rows, d)
        if not self.is_root:
            return from_blocks(values, rows, rows, (d, d))
        pairs = zip(values, self.dimensions, strict=True)
        widths = [value.shape[-1] if value.ndim >= 2 else k for value, k in pairs]
        return from_blocks(values, rows, in_turn(widths), (d, sum(widths)))


def is_exact(signal: SDE) -> bool:
    """Whether it can be discretised exactly, on a flat space."""
    return is_matrix(signal.function) and not callable(signal.diffusion)


def flattened(signal: SDE) -> list[SDE]:
    """The members of `Signals`, and of any `Signals` among those."""
    if not isinstance(signal, Signals):
        return [signal]
    return [inner for member in signal.members for inner in flattened(member)]  # type: ignore[arg-type]


def among(signals: Sequence[SDE | Discrete], names: tuple[str, ...]) -> SDE | Discrete:
    """The signals on a state with these names, in this order. Other states stand still."""
    return with_fields(Signals(*signals), names=names)  # type: ignore[return-value]


def written_out(signal: _S) -> _S:
    """As a plain `SDE` or `Discrete` signal, whose matrices are its own fields."""
    if not isinstance(signal, AbstractFormed):
        return signal
    kind = SDE if isinstance(signal, SDE) else Discrete
    fields = {x.name: getattr(signal, x.name) for x in dataclasses.fields(kind)}
    return with_fields(object.__new__(kind), **fields)  # type: ignore[return-value]


def _noise_of(signal: SDE | Discrete) -> Map:
    return signal.diffusion if isinstance(signal, SDE) else signal.cov


def _dimension_of(signal: SDE | Discrete) -> int:
    """d. Only the noise's shape can tell that of a signal whose space the model holds."""
    n = len(signal.names or ())
    if (space := space_of(signal)) is not None:
        return space.dimension(np.ones(n, np.float32))  # type: ignore[arg-type]
    noise = _noise_of(signal)
    if callable(noise) or noise.ndim == 0:
        return n
    return min(n, noise.shape[-2:][0])


def _check_members(members: Sequence[object]) -> None:
    if not members:
        raise ValueError("Signals needs at least one signal, as in Signals(a, b).")
    for i, member in enumerate(members):
        if not isinstance(member, SDE | Discrete):
            raise TypeError(
                "Signals joins fx.SDE and fx.Discrete signals, and those of fx.parts, as "
                f"in Signals(a, b). Its argument {i} is a {type(member).__name__}."
            )
        if member.names is None:
            raise ValueError(
                f"Signals finds each state by its name, and its argument {i} has none. "
                f"Give that {type(member).__name__} names=[...], one for each state."
            )
    if len({isinstance(member, SDE) for member in members}) > 1:
        raise ValueError(
            "Signals cannot join an SDE, which moves with time, and a Discrete signal, "
            "which moves in steps. Write all of them in one form."
        )
