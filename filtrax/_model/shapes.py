"""Check, without computing anything, that the parts of a model fit together."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks.arguments import check_indices
from .maps import Linear, Map, matrix_of, value_at
from .sensors import AbstractSensor
from .signals import SDE, Discrete


class FunctionError(TypeError):
    """One of the model's functions raised, perhaps for want of inputs."""


def _shape(function: Map, name: str, x: Array, u: Any) -> tuple[int, ...]:
    """The shape of a constant, or of what a function returns."""
    try:
        t = jnp.zeros((), x.dtype)
        return jax.eval_shape(lambda t, x, u: value_at(function, t, x, u), t, x, u).shape
    except Exception as error:
        # Without inputs, any other error may only mean that the function needs them.
        traced = isinstance(error, jax.errors.JAXTypeError)
        hopeless = traced or any(
            x in str(error) for x in ("positional argument", "complex")
        )
        missing = "" if u is not None or hopeless else " If it needs u, pass inputs=."
        raise (TypeError if hopeless else FunctionError)(
            f"The {name} failed when called as f(t, x, u), with t () and x {x.shape}. It "
            "must take those three arguments in that order, use jax.numpy, and branch "
            f"with jnp.where.{missing} It raised {type(error).__name__}: {error}"
        ) from error


def _output_size(function: Map, name: str, x: Array, u: Any) -> int:
    n = len(x)
    if isinstance(function, Linear) or not callable(function):
        given = function.matrix if isinstance(function, Linear) else function
        if given.shape[-1:] not in ((), (n,)):
            raise ValueError(
                f"The {name} has shape {given.shape}, but the prior gives the state "
                f"{n} components. Give it {n} columns, or change the prior's mean."
            )
        if not callable(function):
            matrix = matrix_of(function, n)
            assert matrix is not None
            return len(matrix)
    shape = _shape(function, name, x, u)
    if len(shape) > 1:
        raise ValueError(f"The {name} must return a vector; got shape {shape}. Ravel it.")
    return shape[0] if shape else 1


def check_signal(signal: SDE | Discrete, x: Array, u: Any) -> None:
    n = len(x)
    (name, function), (noise_name, noise) = signal._maps.items()
    size = _output_size(function, name, x, u)
    if size != n:
        raise ValueError(
            f"The {name} gives {size} components, but the prior gives the state {n}. "
            f"Make it return shape ({n},), or change the prior's mean."
        )
    shape = _shape(noise, noise_name, x, u)
    matrix = (n, "w") if isinstance(signal, SDE) else (n, n)
    sized = shape[:1] if isinstance(signal, SDE) else shape
    if len(shape) > 2 or set(sized) - {n}:
        raise ValueError(
            f"The {noise_name} has shape {shape}, but the prior gives the state {n} "
            f"components. Make it a number, a diagonal ({n},) or a matrix "
            f"({matrix[0]}, {matrix[1]})."
        )


def check_sensor(sensor: AbstractSensor, x: Array, u: Any) -> int:
    """Returns the number of readings, m."""
    m = _output_size(sensor.function, "sensor's function", x, u)
    shapes = {"noise": sensor.noise.shape}
    if sensor.scale is not None:
        scale = lambda t, x, u: sensor._scale_at(t, u)  # noqa: E731
        shapes["scale"] = _shape(scale, "sensor's scale", x, u)
    for name, shape in shapes.items():
        if shape not in ((), (m,)):
            raise ValueError(
                f"The sensor gives {m} readings, but its {name} has shape {shape}. "
                f"Give the {name} one number for all readings, or {m}."
            )
    check_indices(sensor.angles, m, "The sensor's angles")
    return m
