"""What a live filter holds between rows, as a flat tree of arrays."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._model.times import History
from ..._numerics.factor import Factor
from .phase import Phase


class StepperState(NamedTuple):
    """All that a `Stepper` knows after a row. What the filter does not compute is `None`.

    Attributes:
        mean: The estimate, (n,).
        cov: Its covariance (d, d). It is only for reading: the filter keeps a factor.
        t: The time of the last row, ().
        result: A `Result`, (). After a failure it stays, and the mean is NaN.
        rows: How many steps have been taken, ().
        log_likelihood: Of all the readings so far, ().
        innovation: Of the last reading, (m,).
        nis: Of the last reading, ().
        carry: The rest, as a flat tuple of arrays.
        rejected: Which of the last readings a gate left out, (m,).
        probabilities: Of each model of a bank, or each mode of a `Switching` signal, (K,).
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "d d"] | None
    t: Float[Array, ""]
    result: Int[Array, ""]
    rows: Int[Array, ""]
    log_likelihood: Float[Array, ""] | None
    innovation: Float[Array, " m"] | None
    nis: Float[Array, ""] | None
    carry: tuple[Array, ...]
    rejected: Bool[Array, " m"] | None = None
    probabilities: Float[Array, " K"] | None = None


class FeedbackState(NamedTuple):
    """The fields of a `StepperState`, with a mean (n,), and the input that the policy chose.

    Attributes:
        u: The input to apply until the next row. If another was applied, as when an
            actuator saturates, put that here with `state._replace(u=)`.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "d d"] | None
    t: Float[Array, ""]
    result: Int[Array, ""]
    rows: Int[Array, ""]
    log_likelihood: Float[Array, ""] | None
    innovation: Float[Array, " m"] | None
    nis: Float[Array, ""] | None
    u: Array
    carry: tuple[Array, ...]
    rejected: Bool[Array, " m"] | None = None
    probabilities: Float[Array, " K"] | None = None


AnyState = StepperState | FeedbackState
for _state in (StepperState, FeedbackState):
    jax.export.register_namedtuple_serialization(
        _state, serialized_name=f"filtrax.{_state.__name__}"
    )


class Hidden(NamedTuple):
    """What `StepperState.carry` holds. Files store it in this order."""

    cov: Array | Factor | None
    memory: PyTree
    u: Array | None  # Of the last row.
    first_steps: Array  # The time that they took, by which a long gap is known.
    lost_time: Array  # What rounding took from the running totals.
    lost_likelihood: Array
    phase: Phase | None
    # A state of float64 ends here, as one that was stored before a monitor existed may.
    remainder: Array | None
    monitors: tuple[PyTree, ...]
    history: History | None


def completed(carry: tuple[Array, ...], fresh: tuple[Array, ...]) -> tuple[Array, ...]:
    """A stored carry, with fresh arrays for those that it lacks.

    One of an earlier release ends sooner. One of float64 has none of the arrays that account
    for float32's rounding, which stand together in the middle.
    """

    def precision(arrays: tuple[Array, ...]) -> np.dtype | None:
        return next((x.dtype for x in arrays if x.dtype.kind == "f"), None)

    if precision(carry) == precision(fresh):
        return (*carry, *fresh[len(carry) :])[: len(fresh)]

    def alike(ours: Iterable[Array], theirs: Iterable[Array]) -> int:
        pairs = zip(ours, theirs, strict=False)
        flags = [(a.dtype.kind, a.shape) == (b.dtype.kind, b.shape) for a, b in pairs]
        return [*flags, False].index(False)

    head = alike(carry, fresh)
    tail = alike(reversed(carry[head:]), reversed(fresh[head:]))
    return (*carry[:head], *fresh[head : len(fresh) - tail], *carry[len(carry) - tail :])


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def flattened(carry: Hidden) -> tuple[Array, ...]:
    return tuple(
        jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(carry)
    )


def unflattened(like: Hidden, arrays: tuple[Array, ...]) -> Hidden:
    leaves, structure = jax.tree.flatten(like)
    pairs = zip(leaves, arrays, strict=True)
    return structure.unflatten(
        jax.random.wrap_key_data(x, impl="threefry2x32") if _is_key(own) else x
        for own, x in pairs
    )
