"""All that the header and the source are written from: names, sizes and compiled bodies."""

import hashlib
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._checks.errors import Result, numbers_of
from .._engine import CBody, as_c, from_shapes
from .._model.sensors.several import Sensors
from .._model.times import with_past
from .._verbs.live.states import AnyState
from .._verbs.live.stepper import Stepper
from .firmware import Firmware, Row
from .names import identifiers
from .rehearsal import Rehearsal, rehearse

_CALLS = 1024  # Bytes of stack for saved registers and the math library.


class Layout(NamedTuple):
    name: str
    firmware: Firmware
    rehearsal: Rehearsal
    step: CBody
    set: CBody
    cautions: dict[str, int]  # The bit of each.

    @property
    def stepper(self) -> Stepper:
        return self.firmware.stepper

    @property
    def dtype(self) -> np.dtype:
        return self.firmware.start.mean.dtype

    @property
    def inputs(self) -> int:
        return 0 if self.stepper.u is None else self.stepper.u.size

    @property
    def members(self) -> dict[str, np.ndarray]:
        """Of the state's struct, as they are at the start. Every filter's has a `cov`."""
        members = _members(self.firmware.start)
        d = self.stepper.filter.model.dimension
        return {
            "mean": members["mean"],
            "cov": np.full((d, d), np.nan, self.dtype),
        } | members

    @property
    def sensors(self) -> dict[str, slice]:
        """The columns of each member of a `Sensors`, by its name in C."""
        model = self.stepper.filter.model
        if not isinstance(model.sensor, Sensors):
            return {}
        u = getattr(self.firmware.start, "u", self.stepper.u)
        u = with_past(u, None if model.past is None else model.past.start)
        columns = model.sensor.columns(model.prior.mean, u)
        return dict(zip(identifiers(columns), columns.values(), strict=True))

    @property
    def results(self) -> list[Result]:
        """Those that a step can return."""
        codes = self.step.outcomes[_pointer("next->result", self.members["result"])]
        return [x for x in Result if codes is None or x in codes or not x]

    @property
    def digest(self) -> str:
        digest = hashlib.sha256("\n".join(self.step.lines).encode())
        for value in (*self.members.values(), *(x.value for x in self.firmware.tunables)):
            digest.update(value.tobytes())
        return digest.hexdigest()[:16]

    @property
    def array_bytes(self) -> int:
        """A call holds a second state, and the self-test a third."""
        values = (*self.members.values(), *(x.value for x in self.firmware.tunables))
        state = sum(value.nbytes + 8 for value in values)
        return 2 * state + max(self.step.array_bytes, self.set.array_bytes)

    @property
    def stack_bytes(self) -> int:
        scalars = max(self.step.scalar_bytes, self.set.scalar_bytes)
        row = 16 * self.stepper.readings
        return self.array_bytes + scalars + row + _CALLS

    def signature(self, function: str) -> str:
        name = self.name
        real = f"{name}_real"
        if function == "init":
            return f"void {name}_init({name}_state *s)"
        if function == "selftest":
            return f"int {name}_selftest(void)"
        if function == "set":
            return (
                f"int {name}_set({name}_state *s, const {real} *mean, const {real} *cov)"
            )
        row = f"{real} dt, const {real} *y, const {real} *u"
        return f"int {name}_{function}({name}_state *s, {row})"


def laid_out(name: str, firmware: Firmware) -> Layout:
    """It may raise `Unsupported`."""
    start = firmware.start
    y = np.zeros(firmware.stepper.readings, start.mean.dtype)
    u = firmware.stepper.u
    row = Row(start.t, y, y == 0, None if u is None else np.asarray(u, y.dtype))  # type: ignore[arg-type]
    members = _members(start)
    state = [(_pointer(f"s->{k}", x), x) for k, x in members.items()]
    state += [
        (_pointer(f"s->parameters.{x.name}", x.value), x.value) for x in firmware.tunables
    ]
    following = [_pointer(f"next->{k}", x) for k, x in members.items()]
    given = list(zip(("(&dt)", "y", "looks", "u"), jax.tree.leaves(row), strict=False))

    def step_in_c(firmware: Firmware) -> CBody:
        return as_c(_step, firmware, state + given, [*following, "(&cautions)"])

    step = step_in_c(
        firmware
    )  # First, so that a filter which cannot go is refused at once.
    rehearsal = rehearse(firmware)
    if rehearsal.derived:
        firmware = firmware.with_derived(rehearsal.derived)
        step = step_in_c(firmware)
    cov = np.zeros(1, y.dtype) if start.cov is None else start.cov
    belief = [("mean", start.mean), ("cov", cov)]
    set = as_c(_set, firmware, state + belief, [*following, "(&is_valid)"])  # type: ignore[arg-type]
    values = [x.value for x in firmware.tunables]
    texts = from_shapes(_caution_texts, (firmware, values, row))
    return Layout(name, firmware, rehearsal, step, set, numbers_of(texts))


def _members(state: AnyState) -> dict[str, np.ndarray]:
    """By their names in C, in the order of the state's leaves."""
    members = {}
    for name, value in state._asdict().items():
        if name == "carry":
            members |= {f"private{k}": x for k, x in enumerate(value)}
        elif value is not None:
            members[name] = value
    return members


def _pointer(member: str, value: np.ndarray) -> str:
    return member if value.ndim else f"(&{member})"


def _unpacked(
    firmware: Firmware, arrays: tuple[Array, ...]
) -> tuple[AnyState, list[Array], list[Array]]:
    """The state, the parameters' values, and the function's own arguments."""
    structure = jax.tree.structure(firmware.start)
    first = structure.num_leaves
    last = first + len(firmware.places)
    return structure.unflatten(arrays[:first]), [*arrays[first:last]], [*arrays[last:]]


def _step(firmware: Firmware, path: Array, *arrays: Array) -> tuple[Array, ...]:
    state, values, (dt, y, looks, *u) = _unpacked(firmware, arrays)
    row = Row(dt, y, looks, u[0] if u else None)
    return tuple(jax.tree.leaves(firmware.step(state, values, row)))


def _set(firmware: Firmware, path: Array, *arrays: Array) -> tuple[Array, ...]:
    state, values, (mean, cov) = _unpacked(firmware, arrays)
    return tuple(jax.tree.leaves(firmware.set(state, values, mean, cov)))


def _caution_texts(job: tuple[Firmware, list[Array], Row]) -> list[str]:
    firmware, values, row = job
    return sorted(firmware.noted_step(firmware.start, values, row)[1])
